"""Histories simulated apart from capmark's models, with or without a departure from them."""

import numpy as np
import pandas as pd


def simulate_codes(
    rng, animals, occasions, states=1, *, capture=0.5, transients=0.0, trap=0.0, memory=0.0
):
    """Codes under a time- and state-dependent model, unless a departure is asked for."""
    survival = rng.uniform(0.7, 0.9, (occasions, states))
    seen_with = capture + rng.uniform(-0.1, 0.1, (occasions, states))
    first = rng.integers(0, occasions - 1, animals)
    state = before = rng.integers(0, states, animals)
    alive = rng.random(animals) >= transients
    codes = np.zeros((animals, occasions), int)
    codes[np.arange(animals), first] = state + 1
    for time in range(1, occasions):
        out = first < time
        alive &= ~out | (rng.random(animals) < survival[time, state])
        moved = np.where(rng.random(animals) < 0.4, rng.integers(0, states, animals), state)
        moved = np.where(rng.random(animals) < memory, before, moved)
        before, state = state, np.where(out, moved, state)
        chance = seen_with[time, state] + trap * (codes[:, time - 1] > 0)
        seen = out & alive & (rng.random(animals) < chance)
        codes[seen, time] = state[seen] + 1
    return codes


def as_frame(codes):
    """One row per distinct history, with states named A, B, …."""
    distinct, freq = np.unique(codes, axis=0, return_counts=True)
    letters = np.array(list("0ABCDEFGHIJKLMNOPQRSTUVWXYZ"))
    return pd.DataFrame({"ch": ["".join(row) for row in letters[distinct]], "freq": freq})


def simulate(seed, *sizes, **departures):
    return as_frame(simulate_codes(np.random.default_rng(seed), *sizes, **departures))


def counts(table):
    """A DataFrame from a dict of history to count."""
    return pd.DataFrame({"ch": list(table), "freq": list(table.values())})
