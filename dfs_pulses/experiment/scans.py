"""A lab's own parity scan, at analysis phases of its choice, as the record of a plan."""

import numpy as np

from dfs_pulses.arrays import Bools, Floats, Ints
from dfs_pulses.errors import InputError
from dfs_pulses.experiment.experiment import Experiment
from dfs_pulses.experiment.records import PlanRecord, SettingRecord

_MOST_PHASES = 512  # of a fringe. More are rounded to this many, by 0.006 rad at most
_SAME_PHASE = 9  # decimals, to which phases must agree to be one setting
_ONE_AXIS = (
    1 - 1e-6
)  # |mean exp(2iθ)| of phases that all lie on one point of the fringe, or opposite
_NO_REFERENCE = (
    "A scan without `chop` takes its whole offset for signal. Any phase of the apparatus, or "
    "another convention for the analysis phase, shifts the estimate unseen."
)


def as_scan(
    experiment: Experiment, vertex: Ints, source: Bools, theta: Floats
) -> tuple[PlanRecord, Ints]:
    """The record whose settings are the scan's points, and each row's setting in it.

    Each row played its `vertex` exactly, at the longest time, with the mean parity C cos(φ + θ).
    A scan has no ladder, so each phase is taken to lie within half a turn of zero.
    """
    record, model = experiment.record, experiment.model
    fringes, settings, numbers = [], list[SettingRecord](), np.zeros(len(theta), dtype=int)
    for index, ladder in enumerate(ladder for ladder in model.ladders if not ladder.check):
        rows = (vertex == ladder.vertex) & (source == ladder.source)
        if not rows.any():
            raise InputError(f"it has no shot of {model.describe(ladder.top)}")
        if abs(np.mean(np.exp(2j * theta[rows]))) > _ONE_AXIS:
            raise InputError(
                f"all phases of {model.describe(ladder.top)} are the same point of the fringe, up "
                f"to its sign, and so cannot tell its contrast from its phase. Scan phases "
                f"less than π/{experiment.config.qubits} apart"
            )
        points, place = _distinct(theta[rows])
        numbers[rows] = len(settings) + place
        settings += [SettingRecord(fringe=index, theta=point, sign=1) for point in points.tolist()]
        k = record.vertices[ladder.vertex]
        changes = {"phases": len(points), "played": (k, tuple(-x for x in k)), "inverted": False}
        fringes.append(record.fringes[ladder.top].model_copy(update=changes))
    scan = {
        "fringes": tuple(fringes),
        "settings": tuple(settings),
        "checks": (),
        "reach": tuple(np.minimum(record.reach, np.pi).tolist()),
        "notes": (*record.notes, *[_NO_REFERENCE] * (not model.chopped)),
    }
    return record.model_copy(update=scan), numbers


def _distinct(theta: Floats) -> tuple[Floats, Ints]:
    """The different phases within one turn, and which of them each entry is."""
    turn = 2 * np.pi
    points, place = np.unique(np.round(theta % turn, _SAME_PHASE), return_inverse=True)
    if len(points) > _MOST_PHASES:
        steps = np.rint(theta / turn * _MOST_PHASES) % _MOST_PHASES
        points, place = np.unique(steps * turn / _MOST_PHASES, return_inverse=True)
    return points, place
