"""Likelihoods as plain sums over every hidden path, written without any of capmark's code.

A `Study` pairs a capmark model with its matrices spelt out by hand, as functions of ``b`` (the
coefficients by name), ``x`` (a row of the data), ``t`` (an occasion, from 0) and ``a`` (the
occasions since first capture).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd

import capmark as cm


def expit(x):
    return 1 / (1 + np.exp(-x))


@cache
def all_paths(n_states, length):
    return np.indices((n_states,) * length).reshape(length, -1).T


@dataclass
class Study:
    frame: pd.DataFrame
    model: object
    events: str  # the codes of the columns of `look`
    first: Callable  # (b, x, t, code) → the weight of each state at first capture
    move: Callable  # (b, x, t, a) → the matrix of the interval that starts at t
    look: Callable  # (b, x, t, a) → the matrix of events at t

    def paths(self, b, x):
        """The first occasion, every path from it on, and each one's probability with the events."""
        seen = [t for t, code in enumerate(x.ch) if code not in "0."]
        start, end = seen[0], seen[-1] if x.freq < 0 else len(x.ch) - 1
        weight = np.asarray(self.first(b, x, start, x.ch[start]))
        paths = all_paths(len(weight), end - start + 1)
        p = weight[paths[:, 0]]
        for a, t in enumerate(range(start, end)):
            p = p * self.move(b, x, t, a)[paths[:, a], paths[:, a + 1]]
            if (code := x.ch[t + 1]) != ".":
                p = p * self.look(b, x, t + 1, a + 1)[paths[:, a + 1], self.events.index(code)]
        return start, paths, p

    def named(self, params):
        return dict(zip(self.model.param_names, params, strict=True))

    def loglike(self, params):
        b, rows = self.named(params), self.frame.itertuples()
        return sum(abs(x.freq) * np.log(self.paths(b, x)[2].sum()) for x in rows)

    def slope(self, params, direction):
        """A derivative by the complex step, which loses no digits."""
        return self.loglike(params + 1e-30j * direction).imag / 1e-30


def table(histories, seed, **columns):
    """These histories, with counts, losses on capture and covariates drawn at random."""
    rng, n = np.random.default_rng(seed), len(histories)
    frame = pd.DataFrame({"ch": histories, "freq": rng.choice([1, 2, 7, -1, -3], n)})
    return frame.assign(**{name: rng.choice(values, n) for name, values in columns.items()})


def histories(n, length, codes, seed):
    rng = np.random.default_rng(seed)
    drawn = ["".join(rng.choice(list(codes), length)) for _ in range(n)]
    return [ch for ch in drawn if ch.strip("0.")]


def survive(phi):
    n = len(phi)
    return np.block([[np.diag(phi), 1 - np.array(phi)[:, None]], [np.zeros((1, n)), 1]])


def see(p):
    return np.block([[1 - np.array(p)[:, None], np.diag(p)], [1, np.zeros((1, len(p)))]])


def with_dead(moves):
    n = len(moves)
    return np.block([[np.array(moves), np.zeros((n, 1))], [np.zeros((1, n)), 1]])


def known(states):
    return lambda b, x, t, code: np.eye(len(states) + 1)[states.index(code)]


def cjs():
    """Ages, a factor, covariates of animals and of time, unequal intervals and a fixed year."""
    frame = table(histories(30, 6, "00111.", 1), 1, sex=["F", "M"], mass=[9.5, 11, 12.25])
    lengths, rain = [1, 2, 0.5, 1, 1.5], [0.3, -1, 2, 0.1, 0.7]
    model = cm.CJS(
        cm.Histories(frame, intervals=lengths),
        survival="a2 + mass + Time",
        capture="sex + rain",
        covariates={"rain": rain},
        fixed={"capture": {"t(4)": 0.8}},
    )

    def move(b, x, t, a):
        eta = b["survival: a[2+]" if a else "survival: a[1]"] + b["survival: mass"] * x.mass
        return survive([expit(eta + b["survival: Time"] * sum(lengths[:t])) ** lengths[t]])

    def look(b, x, t, a):
        eta = b[f"capture: sex[{x.sex}]"] + b["capture: rain"] * rain[t - 1]
        return see([0.8 if t == 3 else expit(eta)])

    return Study(frame, model, "01", known("1"), move, look)


def cjs_with_gaps():
    """Long runs of misses, and a covariate that varies with the occasion."""
    rows = ["1" + "0" * 11 + "1", "1" + "0" * 12, "01" + "." * 9 + "10", "0011" + "0" * 8 + "1"]
    frame = table([*rows, "1" * 13, "0" * 12 + "1", "10000.0001000"], 2)
    sizes = np.random.default_rng(2).normal(size=(13, len(frame)))
    frame = frame.assign(**{f"size_{t + 1}": size for t, size in enumerate(sizes)})
    model = cm.CJS(frame, survival="size + Age", capture="a(2,3:) + size")

    def move(b, x, t, a):
        eta = b["survival: size"] * getattr(x, f"size_{t + 1}") + b["survival: Age"] * a
        return survive([expit(b["survival: intercept"] + eta)])

    def look(b, x, t, a):
        eta = b["capture: a[2]" if a == 1 else "capture: a[3+]"]
        return see([expit(eta + b["capture: size"] * getattr(x, f"size_{t + 1}"))])

    return Study(frame, model, "01", known("1"), move, look)


def multistate():
    """An unobservable state, a forbidden move, a fixed move, ages and unequal intervals."""
    frame = table([*histories(30, 5, "000AABB.", 3), "U0A0B", "0U000"], 3, mass=[-1, 0.5, 2])
    lengths = [1, 0.5, 2, 1]
    model = cm.Multistate(
        cm.Histories(frame, intervals=lengths),
        survival="f + mass",
        transition="f.to + a(1)",
        capture="to.t",
        unobservable=["U"],
        moves="* y y; y * -; y y *",
        fixed={"transition": {"f(A).to(U)": 0.3}},
    )

    def move(b, x, t, a):
        phi = [expit(b[f"survival: f[{s}]"] + b["survival: mass"] * x.mass) for s in "ABU"]
        ab, ba, ua, ub = (
            np.exp(b[f"transition: f[{f}].to[{to}]"] + b["transition: a[1]"] * (a == 0))
            for f, to in ("AB", "BA", "UA", "UB")
        )
        moves = [
            [0.7 / (1 + ab), 0.7 * ab / (1 + ab), 0.3],
            np.array([ba, 1, 0]) / (1 + ba),
            np.array([ua, ub, 1]) / (1 + ua + ub),
        ]
        return survive(np.array(phi) ** lengths[t]) @ with_dead(moves)

    def look(b, x, t, a):
        return see([*(expit(b[f"capture: to[{s}].t[{t + 1}]"]) for s in "AB"), 0])

    return Study(frame, model, "0ABU", known("ABU"), move, look)


def many_states():
    """Seven sites, with moves that go by distance."""
    sites = "ABCDEFG"
    frame = table(
        [*histories(24, 4, "0000." + sites, 4), "ABCD", "EFG0", "A00G"], 4, sex=["F", "M"]
    )
    km = np.random.default_rng(4).uniform(0, 3, (7, 7))
    model = cm.Multistate(
        frame,
        survival="a2",
        transition="sex + km",
        capture="to",
        covariates={"km": pd.DataFrame(km, list(sites), list(sites))},
        fixed={"transition": {"f(B).to(C)": 0.25}},
    )

    def move(b, x, t, a):
        odds = np.exp(b[f"transition: sex[{x.sex}]"] + b["transition: km"] * km)
        np.fill_diagonal(odds, 1)
        odds[1, 2] = 0
        moves = odds / odds.sum(axis=1, keepdims=True)
        moves[1] *= 0.75
        moves[1, 2] = 0.25
        phi = expit(b["survival: a[2+]" if a else "survival: a[1]"])
        return survive([phi] * 7) @ with_dead(moves)

    def look(b, x, t, a):
        return see([expit(b[f"capture: to[{s}]"]) for s in sites])

    return Study(frame, model, "0" + sites, known(sites), move, look)


def multievent():
    """Two states that are sometimes not told apart (event 3), with two steps of each kind."""
    frame = table([*histories(30, 5, "0001233.", 5), "00003"], 5, sex=["F", "M"], mass=[-1, 0.5, 2])
    lengths = [2, 1, 1, 0.5]
    model = cm.Multievent(
        cm.Histories(frame, intervals=lengths),
        initial=cm.Step("state", "i *", "sex + Time"),
        transition=[
            cm.Step("survival", "s - *; - s *; - - *", "f + mass", per_time=True),
            cm.Step("change", "* y -; y * -; - - *", "f.a2"),
        ],
        event=[
            cm.Step("detection", "* p -; * - p; * - -", "f + mass"),
            cm.Step("assignment", "* - - -; - d - *; - - d *", "f"),
        ],
        fixed={"detection": {"f(2).t(3)": 0.4}},
    )

    def assign(b):
        one, two = expit(b["assignment: f[2]"]), expit(b["assignment: f[3]"])
        return np.array([[1, 0, 0, 0], [0, one, 0, 1 - one], [0, 0, two, 1 - two]])

    def first(b, x, t, code):
        share = expit(b[f"state: sex[{x.sex}]"] + b["state: Time"] * sum(lengths[:t]))
        return [*(np.array([share, 1 - share]) * assign(b)[1:, int(code)]), 0]

    def move(b, x, t, a):
        phi = [expit(b[f"survival: f[{s}]"] + b["survival: mass"] * x.mass) for s in "12"]
        up, down = (expit(b[f"change: f[{s}].a[{'2+' if a else 1}]"]) for s in "12")
        return survive(np.array(phi) ** lengths[t]) @ with_dead([[1 - up, up], [down, 1 - down]])

    def look(b, x, t, a):
        p = [expit(b[f"detection: f[{s}]"] + b["detection: mass"] * x.mass) for s in "12"]
        return see([p[0], 0.4 if t == 2 else p[1]]) @ assign(b)

    return Study(frame, model, "0123", first, move, look)


def hidden_classes():
    """No event reveals the class, a row has no star, and capture is a transition at the end."""
    frame = table([*histories(16, 6, "0011.", 6), "100001", "100000"], 6)
    model = cm.Multievent(
        frame,
        initial=cm.Step("class", "c c", "to"),
        transition=[
            cm.Step("survival", "s - *; - s *; - - *", "c(1,2:)"),
            cm.Step("switch", "* y -; y * -; - - *", "Time", at="end"),
        ],
        event=cm.Step("capture", "* p; * p; * -", "firste + nexte.f"),
    )
    names = dict(zip(["one", "early", "late"], model.param_names, strict=False))

    def first(b, x, t, code):
        return [expit(b[names["one"]]), expit(-b[names["one"]]), 0]

    def move(b, x, t, a):
        y = expit(b["switch: intercept"] + b["switch: Time"] * (t + 1))
        phi = expit(b[names["late" if t - a else "early"]])
        return survive([phi, phi]) @ with_dead([[1 - y, y], [y, 1 - y]])

    def look(b, x, t, a):
        p = np.array([*(expit(b[f"capture: nexte.f[{s}]"]) for s in "12"), 0])
        return np.column_stack([1 - p, p])

    return Study(frame, model, "01", first, move, look)


STUDIES = {
    build.__name__: cache(build)
    for build in (cjs, cjs_with_gaps, multistate, many_states, multievent, hidden_classes)
}
