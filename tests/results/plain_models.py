"""Small studies, with likelihoods and profiles that owe nothing to capmark."""

import numpy as np
import pandas as pd
from scipy import optimize, stats


def simulate(n, survival, capture, moves=((1.0,),), seed=0, codes="1"):
    """Histories of `n` animals; `survival` and `capture` go by [animal, interval]."""
    rng, length = np.random.default_rng(seed), np.shape(survival)[-1] + 1
    survival, capture = (np.broadcast_to(p, (n, length - 1)) for p in (survival, capture))
    rows = []
    for i in range(n):
        first, state = rng.integers(length - 1), rng.integers(len(codes))
        ch = "0" * first + codes[state]
        for t in range(first, length - 1):
            if rng.random() > survival[i, t]:
                break
            state = rng.choice(len(codes), p=moves[state])
            ch += codes[state] if rng.random() < capture[i, t] else "0"
        rows.append(ch.ljust(length, "0"))
    return pd.DataFrame({"ch": rows})


def deviance_of(frame, codes="1"):
    """The deviance as a function of survival and capture by interval, and of the moves."""
    counts = frame["ch"].value_counts()
    events = np.array([[("0" + codes).index(code) for code in ch] for ch in counts.index])
    first = (events > 0).argmax(axis=1)

    def deviance(survival, capture, moves=((1.0,),)):
        length = events.shape[1]
        survival, capture = (np.broadcast_to(p, length - 1) for p in (survival, capture))
        alive, dead = np.zeros((len(events), len(codes))), np.zeros(len(events))
        for t in range(length):
            here = events[:, [t]] == np.arange(1, len(codes) + 1)
            if t:
                missed = events[:, t] == 0
                dead = (dead + (1 - survival[t - 1]) * alive.sum(axis=1)) * missed
                seen = np.where(missed[:, None], 1 - capture[t - 1], here * capture[t - 1])
                alive = survival[t - 1] * (alive @ np.array(moves)) * seen
            alive[first == t] = here[first == t]
        return -2 * counts.to_numpy() @ np.log(alive.sum(axis=1) + dead + 1e-300)

    return deviance


def lowest(function, start):
    """The least value over probabilities."""
    bounds = [(1e-9, 1 - 1e-9)] * len(start)
    options = {"ftol": 1e-14, "gtol": 1e-8}
    start = np.clip(start, 0.02, 0.98)
    return optimize.minimize(function, start, bounds=bounds, options=options).fun


def rise(deviance, start, k, value):
    """How far the deviance rises when its k-th probability is held at a value."""
    held = lowest(lambda rest: deviance(np.insert(rest, k, value)), np.delete(start, k))
    return held - lowest(deviance, start)


def cutoff(alpha=0.05):
    return stats.chi2.isf(alpha, 1)


def covariance(deviance, at, h=1e-4):
    """From second differences of the deviance."""
    steps = h * np.eye(len(at))
    second = [
        [sum(a * b * deviance(at + a * u + b * v) for a in (1, -1) for b in (1, -1)) for v in steps]
        for u in steps
    ]
    return np.linalg.inv(np.array(second) / (8 * h**2))
