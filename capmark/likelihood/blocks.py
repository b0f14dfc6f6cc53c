"""Pack lanes into blocks of one shape.

Compiling a shape takes far longer than running it, so small problems all get the same shape and
differ only in their number of blocks. Blocks stay small enough for the allocator to reuse their
working memory, which matters more than anything else to their speed.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from capmark.likelihood.forward import Block
from capmark.likelihood.keys import distinct, ranks, spans
from capmark.likelihood.links import SMALL, Array
from capmark.likelihood.pieces import Pieces
from capmark.likelihood.problem import Problem
from capmark.likelihood.structure import FIRST, LOOK, MOVE

_BUDGET = 3_000_000  # doubles of working memory in one call
_DENSE = 40_000  # entries up to which a block's design is quicker as a dense matrix


@dataclass(frozen=True)
class Packed:
    """A block with the design rows of its cells and the pieces that it reads."""

    block: Block
    design: Array  # [F × C, column], sparse unless it is small
    track: np.ndarray  # [family, C], a track that is in each context
    pieces: np.ndarray


@dataclass(frozen=True)
class Plan:
    """The blocks of a problem."""

    blocks: list[Packed]
    n_directions: int  # of differentiation in one call
    work: int  # doubles touched for one direction, over all blocks


def _ladder(n: int) -> int:
    """The next of 1, 2, 3, 4, 6, 8, 12, …"""
    power = 1 << max(int(n) - 1, 0).bit_length()
    return power * 3 // 4 if power * 3 // 4 >= max(n, 1) else power


def _lanes_per_group(pieces: Pieces, problem: Problem, shared: int, own: int) -> int:
    sizes = np.bincount(pieces.lane_group)
    if not problem.structure.initial and sizes.max() < problem.structure.n_states <= SMALL:
        return problem.structure.n_states - 1
    lengths = np.zeros(len(sizes))
    np.maximum.at(lengths, pieces.lane_group, pieces.lane_length)
    options = sorted({_ladder(m) for m in range(1, 65)} | {min(int(sizes.max()), 128)})
    return min(options, key=lambda m: (np.ceil(sizes / m) @ lengths) * (shared + m * own))


def _end_to_end(lengths: np.ndarray, capacity: int) -> tuple[np.ndarray, np.ndarray]:
    """Give each item a row and a place in it, longest first, filling each row as far as it goes."""
    order = np.argsort(lengths, kind="stable")
    left = np.bincount(lengths, minlength=capacity + 1)
    starts = np.cumsum(left) - left
    row, place, n_rows = np.empty_like(lengths), np.empty_like(lengths), 0
    while left.any():
        takes, room = {}, capacity
        for length in np.flatnonzero(left)[::-1]:
            if length <= room:
                takes[length] = min(room // length, left[length])
                room -= takes[length] * length
        repeats, used = min(left[length] // n for length, n in takes.items()), 0
        for length, n in takes.items():
            left[length] -= n * repeats
            items = order[starts[length] + left[length] :][: n * repeats].reshape(repeats, n)
            row[items] = n_rows + np.arange(repeats)[:, None]
            place[items] = used + length * np.arange(n)
            used += n * length
        n_rows += repeats
    return row, place


def _shape(n_rows: int, row_work: int, n_columns: int) -> tuple[int, int]:
    """The rows in a block, and the directions in a call."""
    if n_rows <= 64 and 8 * 16 * row_work <= _BUDGET // 4:
        return 8, 16
    directions = min(4 * -(-n_columns // 4), 16) or 1
    directions = max(1, min(directions, _BUDGET // (min(n_rows, 8) * row_work)))
    most = max(1, _BUDGET // (directions * row_work))
    return min(most, _ladder(-(-n_rows // -(-n_rows // most)))), directions


def _tables(
    problem: Problem, track: np.ndarray, time: np.ndarray, apart: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Merge the equal contexts of each block.

    `track` and `time` are [family, block, place]. Returns each place's context, and the track and
    time of each context, [family, block, context].
    """
    shape = track.shape[1:]
    block = np.repeat(np.arange(shape[0]), shape[1])
    lengths = np.unique(np.append(problem.intervals, 1.0), return_inverse=True)[1]
    found = []
    for family in (FIRST, MOVE, LOOK):
        tracks, times = track[family].ravel(), time[family].ravel()
        keys = [block, *problem.contexts(family, tracks, times), apart[tracks]]
        first, kind = distinct(keys + [lengths[times]] * (family == MOVE), len(block))
        found.append((first, kind, ranks(block[first])))
    size = _ladder(max(8, *(rank.max() + 1 for _, _, rank in found)))
    contexts = np.stack([rank[kind].reshape(shape) for _, kind, rank in found])
    tracks, times = np.full((3, shape[0], size), -1), np.zeros((3, shape[0], size), int)
    for family, (first, _, rank) in enumerate(found):
        tracks[family, block[first], rank] = track[family].ravel()[first]
        times[family, block[first], rank] = time[family].ravel()[first]
    return contexts.astype(np.int32), tracks, times


def pack(problem: Problem, pieces: Pieces, apart: np.ndarray, n_nodes: int) -> Plan:
    """Lay the pieces out in blocks, for calls that take `n_nodes` nodes at a time."""
    structure, n_times = problem.structure, len(problem.intervals)
    direct = structure.n_states <= SMALL
    entries = sum(structure.steps[k].support.size for ks in structure.families for k in ks)
    shared, own = (5 if direct else 1) * entries, 10 * structure.n_states
    n_lanes = _lanes_per_group(pieces, problem, shared, own)

    # A group with more lanes than a row holds is split into bundles, the longest lanes together.
    longest = np.argsort(-pieces.lane_length, kind="stable")
    rank = np.empty_like(longest)
    rank[longest] = ranks(pieces.lane_group[longest])
    of_bundle, bundle = distinct([pieces.lane_group, rank // n_lanes], len(rank))
    length = np.zeros(len(of_bundle), np.int64)
    np.maximum.at(length, bundle, pieces.lane_length)
    row, place = _end_to_end(length, n_times)
    row_work = n_times * n_nodes * (shared + n_lanes * own)
    n_rows, n_directions = _shape(int(row.max()) + 1, row_work, problem.n_columns)
    block, row = np.divmod(row, n_rows)
    shape = (int(block.max()) + 1, n_times, n_rows)

    track: np.ndarray = np.full((3, *shape), -1, np.int32)
    time: np.ndarray = np.zeros((3, *shape), np.int32)
    which, step = spans(length)
    group, where = (
        pieces.lane_group[of_bundle][which],
        (block[which], place[which] + step, row[which]),
    )
    track[(slice(None), *where)] = pieces.group_track[group]
    time[(slice(None), *where)] = pieces.group_time[group] + step
    fresh = problem.cohort[track[FIRST]] == time[FIRST]
    track[FIRST][~fresh] = -1
    track, time = track.reshape(3, shape[0], -1), time.reshape(3, shape[0], -1)
    contexts = None
    if not direct:
        contexts, track, time = _tables(problem, track, time, apart)

    start = np.full((*shape, n_lanes), -1, np.int32)
    start[block, place, row] = 0  # an idle lane must not run on from the bundle before it
    start[block[bundle], place[bundle], row[bundle], rank % n_lanes] = pieces.lane_start
    events = np.full((*shape, n_lanes), structure.ignored, np.int32)
    lane, step = spans(pieces.lane_length)
    at = bundle[lane]
    events[block[at], place[at] + step, row[at], rank[lane] % n_lanes] = pieces.lane_events

    at, read_shape = bundle[pieces.lane], (n_times, n_rows, n_lanes, structure.n_events + 1)
    read = (place[at] + pieces.steps - 1, row[at], rank[pieces.lane] % n_lanes, pieces.event)
    flat, counts = np.ravel_multi_index(read, read_shape), np.bincount(block[at])
    n_readings = int(np.prod(read_shape))
    n_readings = n_readings if n_readings * n_nodes <= 1024 else _ladder(counts.max())
    by_block = np.split(np.argsort(block[at], kind="stable"), np.cumsum(counts)[:-1])

    design, intervals, blocks = problem.stacked_design(), np.append(problem.intervals, 1.0), []
    for k, mine in enumerate(by_block):
        cells = np.concatenate([problem.cells(f, track[f, k], time[f, k]) for f in range(3)])
        rows = design[cells.ravel()]
        readings = np.resize(flat[mine], n_readings).astype(np.int32)
        own_contexts = None if contexts is None else contexts[:, k].reshape(3, *shape[1:])
        arrays = (intervals[time[MOVE, k]], own_contexts, start[k], events[k], readings)
        rows = rows.toarray() if np.prod(rows.shape) * len(by_block) <= _DENSE * 8 else rows
        blocks.append(Packed(Block(problem.fixed[cells], *arrays), rows, track[:, k], mine))
    return Plan(blocks, n_directions, row_work * n_rows * len(blocks))
