"""What the tests of the model classes share."""

import numpy as np
from scipy.special import logit


def assert_recovers(fit, study):
    """Every true value has an estimate, and lies within four SEs of it on the logit scale."""
    for name, truth in study.truth.items():
        table = fit.variance_components if name == "variance_components" else fit.estimates(name)
        both = table.merge(truth, how="inner" if truth.shape[1] > 1 else "cross")
        assert len(both) == len(truth), (name, table)
        known = both[both["fixed"]] if "fixed" in both else both[:0]
        np.testing.assert_allclose(known["estimate"], known["true"])
        edge = both[both["boundary"]]
        assert ((edge["lower"] <= edge["true"]) & (edge["true"] <= edge["upper"])).all(), edge
        free = both.drop(known.index).drop(edge.index)
        p, error = free["estimate"], free["estimate"] - free["true"]
        if name != "variance_components":
            error = (logit(p) - logit(free["true"])) * p * (1 - p)
        assert (np.abs(error / free["se"]) < 4).all(), (name, free)


def animals(data):
    """Each row's first occasion, its events from then on, and its count."""
    for codes, count in zip(data.codes, data.freq, strict=True):
        first = int(np.argmax(codes > 0))
        yield first, [("0", *data.events, ".")[code] for code in codes[first:]], count
