"""Noise that reaches several groups of a shot, and so makes them err together."""

import numpy as np

from dfs_pulses.arrays import Floats
from dfs_pulses.experiment.experiment import Experiment
from dfs_pulses.experiment.vertices.leaks import may_leak, strengths
from dfs_pulses.experiment.vertices.runs import membership
from dfs_pulses.sequencing.contrast.hum import lines_of
from dfs_pulses.sequencing.contrast.sources import sources_of
from dfs_pulses.sequencing.filter_function import Timeline
from dfs_pulses.sequencing.schedule import Run


def leaked_phases(experiment: Experiment) -> Floats:
    """(L, noise sources) the rms phase, with its sign, that each group lets through on purpose."""
    config, model = experiment.config, experiment.model
    rms = strengths(config, model.time.max()).varying * may_leak(config)
    return np.asarray(experiment.exposure[model.longest] @ config.noise_coupling.T * rms)


def shared_variances(experiment: Experiment, response: Floats) -> Floats:
    """(s,) what that adds to the amplitudes' variances per shot, for their `response` (s, L).

    Groups whose phases have the covariance σ measure them with the covariance sinh σ, as in
    `planning.ContrastModel.phase_covariance`. Its linear part is taken from the flips as played.
    """
    model, total = experiment.model, np.zeros(len(response))
    leaked = leaked_phases(experiment)
    for fringes in (x.fringes[-1] for x in model.signal_ladders if x.fringes.shape[1] > 1):
        rows = np.searchsorted(model.longest, fringes)
        own, shared = response[:, rows], leaked[rows] @ leaked[rows].T
        np.fill_diagonal(shared, 0)
        linear = [_linear(experiment, run, own) for run in experiment.runs[fringes[0]].values()]
        phases = 1 + (model.reference[fringes[0]] >= 0)  # a reference errs as much
        beyond = np.diag(own @ (np.sinh(shared) - shared) @ own.T)
        total += (np.mean(linear, axis=0) + beyond) * phases / model.rate[fringes[0]]
    return total


def _linear(experiment: Experiment, run: Run, response: Floats) -> Floats:
    """(s,) the variances of `response` (s, G) times the phases, less each group's own part."""
    config, groups = experiment.config, len(run.groups)
    inside = membership(run.groups, config.qubits)
    whole = Timeline(run.filter, np.zeros(config.qubits, dtype=int), 1)
    apart = Timeline(run.filter, run.preparation.labels, groups)
    sources = [(x.coupling * x.std, x.tau) for x in sources_of(config) if x.std]
    lines = [x.peak * run.filter.oscillating(x.omega) for x in lines_of(config) if x.scrambled]
    swings = np.reshape(lines, (-1, config.qubits)) @ inside.T
    own = np.sum(np.abs(swings) ** 2, axis=0) / 2 + sum(apart.variances(*x) for x in sources)

    def variance(weights: Floats) -> float:
        of_noise = sum(
            whole.variances(shifts * (weights @ inside), tau)[0] for shifts, tau in sources
        )
        return float(of_noise + np.sum(np.abs(swings @ weights) ** 2) / 2 - weights**2 @ own)

    return np.array([variance(weights) for weights in response])
