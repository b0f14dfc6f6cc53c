"""An analysis carried over from E-SURGE, as the docs show it."""

import numpy as np
import pytest
from reference_cases import CASES, build

import capmark as cm


def test_the_ruffs_from_their_pattern_file(shared):
    public = shared / "data/public"
    ruffs = cm.read_inp(public / "ruff.inp", groups=4)
    model = cm.Multievent(
        ruffs, **cm.read_pat(public / "ruff.pat"), shortcuts={"sex": "g(1 2,3 4)"}, age_classes=2
    ).update(
        IS="g(1 3,2,4)+t",
        p="[f(1 2,3 4).to(1 3)+f(1 2 3 4).to(1 3).t]+g(1 2,3 4)+others",
        s="f(1 2,3 4).sex+t+others",
        E="firste+nexte",
    )
    # It is the reference case, which is fitted elsewhere, if the likelihoods are one function.
    reference = build(next(case for name, case in CASES.items() if name.startswith("ruffs")))
    params = np.random.default_rng(0).normal(size=29)
    assert model.loglike(params) == pytest.approx(reference.loglike(params), rel=1e-12)
