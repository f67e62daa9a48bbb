"""The chance of each sensing time and analysis phase in the next round.

A shot on the slope of a fringe measures its phase. One near a top *tests* it: it shows that there
is a fringe, and how much contrast it has. See docs/estimation.md, "Steering".
"""

import cmath
import math
from typing import NamedTuple

import numpy as np

from dfs_pulses.arrays import Bools, Complexes, Floats
from dfs_pulses.estimation.model import Model

# The rise of `_agreement` for which new programs are worth their upload. Groups that miss their
# slopes by ψ rms lose 2ψ² of it, and about ten times as much of their information.
_WORTH_AIMING = 0.005
_FOCUS = np.linspace(0, 1, 11)[:, None]  # the values of f that `_aside` tries, over the largest


class Needs(NamedTuple):
    """What an estimator asks of a round. Each array is (F,).

    Attributes:
        tests: the share of its ladder's shots that would test the fringe well enough, if they went
            evenly to all phases.
        usable: whether the fringe can take further shots. The longest such rung gets them all.
        phase, known: the fringe's phase, and whether it is known well enough for new settings.
    """

    tests: Floats
    usable: Bools
    phase: Floats
    known: Bools


def steer(model: Model, needs: Needs, shifts: Floats) -> Floats:
    """(probes,) the share of the round for each probe of a first group; the others play along.

    Each fringe is played `shifts` (F,) rad beyond the θ of its probes.
    """
    rates, targets = np.zeros(len(model.probes.fringe)), _targets(model, needs, shifts)
    for ladder in model.ladders:
        tests = needs.tests[ladder.fringes].max(axis=1)
        working = max(1, int(needs.usable[ladder.fringes].all(axis=1).sum())) - 1
        # The working rung gets what the others leave. If they leave nothing, all share by need.
        shares = tests.copy()
        shares[working] += max(0.0, 1 - tests.sum())
        for rung, fringes in enumerate(ladder.fringes):
            first, count = model.first_probe[fringes[0]], int(model.probe_count[fringes[0]])
            if shares[rung] > tests[rung]:
                steepest, aside = _aside(targets[fringes], tests[rung] / shares[rung])
                chances = (_aim(count, steepest + aside) + _aim(count, steepest - aside)) / 2
            else:
                chances = np.full(count, 1 / count)
            rates[first : first + count] = chances * shares[rung] / shares.sum() * ladder.rate
    return rates


def _aside(targets: Complexes, tests: float) -> tuple[float, float]:
    """The θ that best meets these groups' `targets`, and how far to either side of it to play.

    ψ away from the slope, a shot tests a fringe as well as 2 sin²ψ even ones, and at a high
    contrast costs far less. Groups that miss their slope by δ need more of that: with f = cos 2ψ,
    what they tell of the phase, while C is unknown, goes as (1 - f²) / (1 - f cos 2δ).
    """
    common, focus = cmath.phase(targets.sum()), 1 - tests
    if len(targets) > 1:
        trials, missed = focus * _FOCUS, np.cos(np.angle(targets) - common)
        focus = trials[np.argmax((1 - trials**2) / (1 - trials * missed) @ np.abs(targets)), 0]
    return common / 2, math.acos(focus) / 2


def better_shifts(model: Model, needs: Needs, shifts: Floats, step: float) -> Floats | None:
    """(F,) `shifts` that put all groups of a shot on their slopes together, if that gains much.

    They are whole multiples of `step`, the least change of θ that the pulses can play.
    """
    ideal, targets = shifts.copy(), _targets(model, needs, np.zeros_like(shifts))
    tops = [x.fringes[-1] for x in model.ladders if needs.known[x.fringes[-1]].all()]
    for fringes in tops:
        ideal[fringes] = np.rint(np.angle(targets[fringes] / targets[fringes[0]]) / 2 / step) * step
    now, then = (_targets(model, needs, each) for each in (shifts, ideal))
    rise = sum(model.rate[x[0]] * (_agreement(then[x]) - _agreement(now[x])) for x in tops)
    return ideal if rise > _WORTH_AIMING else None


def _targets(model: Model, needs: Needs, shifts: Floats) -> Complexes:
    """(F,) exp(2iθ) for the settings' θ on each fringe's two slopes, times its importance."""
    own = model.probes.theta[model.first_probe] + shifts
    return np.asarray(-np.exp(-2j * (needs.phase + own)) * model.importance)


def _agreement(targets: Complexes) -> float:
    """1 if one θ lies on the slopes of all these groups, and 0 if none is better than another."""
    return float(abs(targets.sum()) / np.abs(targets).sum())


def _aim(phases: int, theta: float) -> Floats:
    """Chances (phases,) of evenly spaced θ, for the two on either side of `theta`.

    Opposite phases get equal chances, which cancels readout bias and the apparatus' offset.
    """
    half = phases // 2
    chances, (below, part) = np.zeros(half), divmod(theta / math.pi * half, 1)
    chances[int(below) % half] += 1 - part
    chances[(int(below) + 1) % half] += part
    return np.tile(chances / 2, 2)
