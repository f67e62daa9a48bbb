"""A lab's own parity scan, at analysis phases of its choice, as the record of a plan."""

import numpy as np

from dfs_pulses.arrays import Bools, Floats, Ints
from dfs_pulses.errors import InputError
from dfs_pulses.experiment.experiment import Experiment
from dfs_pulses.experiment.records import FringeRecord, PlanRecord, SettingRecord

_MOST_PHASES = 512  # of a fringe. More are rounded to this many, by 0.006 rad at most
_SAME_PHASE = 9  # decimals, to which phases must agree to be one setting
_ONE_AXIS = 1 - 1e-6  # |mean exp(2iθ)| of phases on one point of the fringe, or opposite
_NO_REFERENCE = (
    "A scan without `chop` takes its whole offset for signal. Any phase of the apparatus, or "
    "another convention for the analysis phase, shifts the estimate unseen."
)


def as_scan(
    experiment: Experiment, vertex: Ints, source: Bools, phase: Floats
) -> tuple[PlanRecord, Ints]:
    """The record whose settings are the scan's points, and each row's setting in it.

    Each row played its `vertex` exactly, at the longest time, with the analysis `phase` on every
    qubit. A group of m qubits then has θ = m · phase. A scan has no ladder, so each fringe's own
    phase is taken to lie within half a turn of zero.
    """
    record, model = experiment.record, experiment.model
    fringes, settings = list[FringeRecord](), list[SettingRecord]()
    numbers = np.zeros(len(phase), dtype=int)
    for tops in (ladder.fringes[-1] for ladder in model.ladders):
        first = record.fringes[tops[0]]
        if first.check:
            continue
        rows, groups = (
            (vertex == first.vertex) & (source == first.source),
            record.partitions[first.vertex],
        )
        if not rows.any():
            raise InputError(f"it has no shot of {model.names[tops[0]]}")
        sizes = np.array([len(group) for group in groups])
        common = np.gcd.reduce(sizes)
        points, place = _distinct(common * phase[rows])
        numbers[rows] = len(settings) + place
        settings += [
            SettingRecord(
                fringe=len(fringes), theta=thetas[0], sign=1, thetas=thetas * (len(groups) > 1)
            )
            for thetas in (np.outer(points, sizes // common) % (2 * np.pi)).tolist()
        ]
        for top, group in zip(tops, groups, strict=True):
            if abs(np.mean(np.exp(2j * len(group) * phase[rows]))) > _ONE_AXIS:
                raise InputError(
                    f"all phases of {model.names[top]} are the same point of the fringe, up to its "
                    "sign, and so cannot tell its contrast from its phase. Scan phases less than "
                    f"π/{len(group)} apart"
                )
            k = np.array(record.vertices[first.vertex]) * np.isin(
                range(experiment.config.qubits), group
            )
            played = tuple(k.tolist()), tuple((-k).tolist())
            changes = {"phases": len(points), "played": played, "inverted": False}
            fringes.append(record.fringes[top].model_copy(update=changes))
    scan = {
        "fringes": tuple(fringes),
        "settings": tuple(settings),
        "checks": (),
        "groups": record.groups[: len(record.vertices)],
        "reach": tuple(np.minimum(record.reach, np.pi).tolist()),
        "notes": (*record.notes, *[_NO_REFERENCE] * (not experiment.config.chop)),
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
