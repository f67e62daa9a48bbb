"""How many shots a campaign takes, from a rehearsal in which every round goes as expected.

The estimator's own rules steer the rounds and fit the fringes. Only the shots are replaced, by
their expected sums. See "How many shots" in docs/baselines.md.
"""

import math

import numpy as np

from dfs_pulses.arrays import Complexes, Floats
from dfs_pulses.estimation.estimator import LONGEST_ROUND
from dfs_pulses.estimation.fit import Fit, fit
from dfs_pulses.estimation.inversion import EVIDENCE_TO_TRUST, undecided
from dfs_pulses.estimation.ladder import is_used_up
from dfs_pulses.estimation.steady import round_from, steady_needs
from dfs_pulses.estimation.steering import better_shifts, steer
from dfs_pulses.estimation.tally import Tally
from dfs_pulses.experiment.experiment import Experiment

_MERGED = 0.1  # of the shots so far: late rounds are alike, and are rehearsed this many at once
_UNSEEN, _LEAP = 0.01, 10  # below this significance, so many times the shots show no fringe either
_SETTLED = 100  # times the shots that resolve the fringes; from there on, variances fall as 1/shots
_MOST_SHOTS = 1e100


def shots_until(experiment: Experiment, variances: Floats) -> int:
    """Until no warning asks for more shots, and the amplitudes have these `variances` (s,)."""
    model = experiment.model
    tally = Tally(model, 0)
    shifts: Floats = np.zeros(len(model.time))
    shots, found, resolved = 0.0, fit(model, tally), math.inf
    while shots < _MOST_SHOTS:
        size = max(len(round_from(int(shots))), round(shots * _MERGED))
        if size > LONGEST_ROUND and found.fringes.significance[model.longest].max() < _UNSEEN:
            size = round(shots * _LEAP)
        needs = steady_needs(model, found.fringes, size * experiment.efficiency)
        if (better := better_shifts(model, needs, shifts, experiment.phase_step)) is not None:
            shifts = better
        shares = _of_all_groups(experiment, steer(model, needs, shifts))
        tally.by_probe += _expected_moments(experiment, shifts) * shares * float(size)
        shots, found = shots + size, fit(model, tally)
        if not _could_stop(experiment, tally, found):
            continue
        resolved, is_merged = min(resolved, shots), size > LONGEST_ROUND
        covariance = model.basis @ np.linalg.solve(found.information, model.basis.T)
        excess = float(np.max(np.diag(covariance) / variances))
        if is_merged and (excess <= 1 or shots > _SETTLED * resolved):
            return math.ceil(min(1e300, max(shots * excess, shots - size)))
        if excess <= 1:
            break
    return math.ceil(shots)


def _expected_moments(experiment: Experiment, shifts: Floats) -> Complexes:
    """(4, probes) what one shot adds to the tally, on average.

    The amplitudes are drawn from their ranges. They matter only for how the groups' slopes line up.
    """
    model, probes, spread = experiment.model, experiment.model.probes, experiment.motion.mean_std
    amplitudes = spread * np.random.default_rng(0).uniform(-1, 1, len(spread)) * math.sqrt(3)
    theta = probes.theta + shifts[probes.fringe]
    angle = (model.slopes @ amplitudes)[probes.fringe] + theta
    mean, turn = model.contrast[probes.fringe] * np.cos(angle), np.exp(1j * theta)
    heralded, kept = _herald_rates(experiment)[probes.fringe], experiment.efficiency[probes.fringe]
    return np.array([heralded, kept, kept * mean * turn, kept * turn**2])


def _herald_rates(experiment: Experiment) -> Floats:
    """(F,) the share of a fringe's shots that are kept."""
    heralds = (experiment.groupings[x.vertex].heralds[x.group] for x in experiment.record.fringes)
    return np.array([1 if x is None else experiment.config.platform.herald_rate for x in heralds])


def _of_all_groups(experiment: Experiment, rates: Floats) -> Floats:
    """(probes,) the share of a round for each, from the `rates` of the first groups' probes."""
    model, shares = experiment.model, np.zeros(len(rates))
    for fringes in (rung for ladder in model.ladders for rung in ladder.fringes):
        first, count = model.first_probe[fringes], model.probe_count[fringes[0]]
        shares[first[:, None] + np.arange(count)] = rates[first[0] : first[0] + count]
    return shares


def _could_stop(experiment: Experiment, tally: Tally, found: Fit) -> bool:
    """Whether the turns are counted, and most shots have gone to the longest time."""
    model = experiment.model
    shots = np.add.reduceat(tally.by_probe[0].real, model.first_probe)
    return not (
        found.ambiguous
        or is_used_up(model, shots)
        or undecided(model, found.fringes, EVIDENCE_TO_TRUST).any()
    )
