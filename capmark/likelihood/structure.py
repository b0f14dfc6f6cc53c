"""The steps of a model, and what follows from their zeros alone."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np

from capmark.likelihood.links import Array, Pattern, first_encounter, step_product

FIRST, MOVE, LOOK = range(3)


def _support(patterns: tuple[Pattern, ...]) -> np.ndarray:
    return reduce(np.matmul, (pattern.support for pattern in patterns))


@dataclass(frozen=True)
class Structure:
    """The steps of a model. With no initial step, the state at first capture is given."""

    initial: tuple[Pattern, ...]
    transition: tuple[Pattern, ...]
    event: tuple[Pattern, ...]

    @property
    def steps(self) -> tuple[Pattern, ...]:
        return self.initial + self.transition + self.event

    @cached_property
    def families(self) -> tuple[list[int], list[int], list[int]]:
        """Which steps act at first capture, over an interval, and at a later occasion."""
        a, b = len(self.initial), len(self.initial) + len(self.transition)
        event = list(range(b, len(self.steps)))
        return [*range(a), *event] if a else [], list(range(a, b)), event

    @cached_property
    def widths(self) -> list[int]:
        """The number of free cells in each family."""
        return [sum(len(self.steps[k].free) for k in family) for family in self.families]

    @property
    def n_states(self) -> int:
        return self.event[0].shape[0]

    @property
    def n_events(self) -> int:
        """The number of events, "not seen" included. Two more codes follow them."""
        return self.event[-1].shape[1]

    @property
    def ignored(self) -> int:
        """The event "not looked for", which every state gives."""
        return self.n_events

    @property
    def missed(self) -> int:
        """The event "not seen now, but later". Without it the dead would swamp a long gap."""
        return self.n_events + 1

    @cached_property
    def revealed(self) -> np.ndarray:
        """For each event, the only state that can give it, or else −1."""
        gives = _support(self.event)
        state = np.where(gives.sum(axis=0) == 1, gives.argmax(axis=0), -1)
        state[0] = -1
        return state

    @cached_property
    def reachable(self) -> np.ndarray:
        """Which states can follow each state, after one interval or more."""
        reach = _support(self.transition)
        while ((wider := reach | (reach @ reach)) != reach).any():
            reach = wider
        return reach

    @cached_property
    def seen_later(self) -> np.ndarray:
        """The states from which an animal can still be seen."""
        return self.reachable @ _support(self.event)[:, 1:].any(axis=1)

    def cells_in_reach(self, state: int) -> list[np.ndarray]:
        """For each step, the free cells that can matter to an animal now in `state`."""
        masks = [np.zeros(len(pattern.free), bool) for pattern in self.initial]
        later = self.reachable[state]
        now = later | (np.arange(self.n_states) == state)
        for rows, patterns in ((now, self.transition), (later, self.event)):
            for pattern in patterns:
                masks.append(rows[pattern.cells[: len(pattern.free), 0]])
                rows = rows @ pattern.support
        return masks

    def matrices(self, xp: Any, family: int, eta: Array, fixed: Array, length: Array) -> Array:
        """One family's matrices, [*batch, state, state or event], from its cells [cell, *batch]."""
        if family == FIRST:
            split = sum(len(step.free) for step in self.initial)
            initial = step_product(xp, self.initial, eta[:split], fixed[:split], length)
            event = step_product(xp, self.event, eta[split:], fixed[split:], length)
            product = first_encounter(xp, initial, event)
        else:
            steps = self.transition if family == MOVE else self.event
            product = step_product(xp, steps, eta, fixed, length)
        return xp.moveaxis(product, (0, 1), (-2, -1))
