"""Lists of allowed groups, and the most valuable way to fill one shot from such a list."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from dfs_pulses.arrays import Floats, Ints
from dfs_pulses.planning.groups.task import Task, padded

_LEAST_WORTH = 0.2  # of the best length's information for each sensor
_MOST_SENSORS = 12  # for all subsets, since packing them takes up to 3ⁿ steps


@dataclass(frozen=True)
class Catalogue:
    """Groups that a vertex may have.

    Attributes:
        members: (G, width).
        pack: takes each group's value (G,) to the rows of the best groups that share no sensor.
        complete: whether the rules allow no other group, so that the best packing proves a bound.
    """

    members: Ints
    pack: Callable[[Floats], Ints]
    complete: bool = True


def catalogue(task: Task, most_subsets: int, most_entries: int) -> Catalogue | None:
    """The groups that the rules allow, or None if they are any subsets and too many to list."""
    rules, sensors = task.rules, task.sensors
    if rules.fixed is not None:
        return Catalogue(padded(rules.fixed, sensors), lambda values: np.arange(len(values)))
    if rules.neighbours or rules.largest == 1:
        return _runs(task, most_entries)
    sizes = range(1, rules.largest + 1)
    if sensors > _MOST_SENSORS or sum(math.comb(sensors, m) for m in sizes) > most_subsets:
        return None
    return _subsets(sensors, sizes)


def _subsets(sensors: int, sizes: range) -> Catalogue:
    """All subsets, packed by a dynamic program over the sets of sensors, as bit masks."""
    groups = [group for size in sizes for group in combinations(range(sensors), size)]
    masks = np.array([sum(1 << j for j in group) for group in groups])
    # A set's last sensor is in one of its groups. Groups of one stand for sitting out, too.
    stages = []
    for last in range(sensors):
        rows, sets = np.flatnonzero(masks >> last == 1), np.arange(1 << last, 2 << last)
        which, row = np.nonzero(sets[:, None] & masks[rows] == masks[rows])
        starts = np.searchsorted(which, np.arange(len(sets) + 1))
        stages.append((rows[row], sets[which] ^ masks[rows[row]], starts))

    def pack(values: Floats) -> Ints:
        best = np.zeros(1 << sensors)
        for last, (rows, rests, starts) in enumerate(stages):
            best[1 << last : 2 << last] = np.maximum.reduceat(
                values[rows] + best[rests], starts[:-1]
            )
        chosen, left = [], (1 << sensors) - 1
        while left:
            last = left.bit_length() - 1
            rows, rests, starts = stages[last]
            options = slice(*starts[left - (1 << last) :][:2])
            pick = (values[rows[options]] + best[rests[options]]).argmax()
            chosen.append(rows[options][pick])
            left = int(rests[options][pick])
        return np.array(chosen)

    return Catalogue(padded(groups, sensors), pack)


def _runs(task: Task, most_entries: int) -> Catalogue:
    """Runs of neighbours. If they are too many, only the promising lengths, on a coarser grid."""
    sensors, largest, stride = task.sensors, task.rules.largest, 1

    def too_many() -> bool:
        runs = (sensors - largest / 2 + 1) / stride * (largest // stride)
        return largest > 1 and runs * largest * task.cost(largest) > most_entries

    if too_many():
        # A run of m that cancels r smooth sources keeps m^(r + 1) of a smooth signal's phase.
        sizes = np.arange(1, largest + 1)
        sources = task.exact.shape[1] + task.leak.shape[1] + len(task.problem.signal) - 1
        worth = (2 * sources + 1) * np.log(sizes) + task.by_size[1:]
        worth += sizes * task.by_sensor[:-1].max()
        largest = int(sizes[worth >= worth.max() + math.log(_LEAST_WORTH)].max())
    while 2 * stride < largest and too_many():
        stride += 1
    cuts = np.unique([*range(0, sensors, stride), sensors])
    lengths = cuts[:, None] - cuts
    ends, starts = np.nonzero((lengths > 0) & (lengths <= largest))
    first = np.searchsorted(ends, np.arange(len(cuts) + 1))

    def pack(values: Floats) -> Ints:
        best, last_run = np.zeros(len(cuts)), np.zeros(len(cuts), dtype=int)
        for end in range(1, len(cuts)):
            options = slice(first[end], first[end + 1])
            totals = values[options] + best[starts[options]]
            best[end], last_run[end] = totals.max(), first[end] + totals.argmax()
        chosen, end = [], len(cuts) - 1
        while end:
            chosen.append(last_run[end])
            end = starts[last_run[end]]
        return np.array(chosen)

    groups = [range(cuts[a], cuts[b]) for a, b in zip(starts, ends, strict=True)]
    return Catalogue(
        padded(groups, sensors), pack, complete=stride == 1 and largest == task.rules.largest
    )
