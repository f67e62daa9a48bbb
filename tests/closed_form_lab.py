"""Many quick campaigns whose parities are drawn from C cos(φ + θ) itself, without any pulses."""

from typing import NamedTuple

import numpy as np

import dfs_pulses
from dfs_pulses.experiment.acquisition import Acquisition
from dfs_pulses.health.assessment import assess


class Campaigns(NamedTuple):
    """`errors` and `stds` are (campaigns, signals), and `kinds` lists each one's warnings."""

    errors: np.ndarray
    stds: np.ndarray
    reliable: np.ndarray
    kinds: list
    bound: np.ndarray

    @property
    def off(self):
        """(campaigns, signals) in standard errors."""
        return np.abs(self.errors) / self.stds

    @property
    def coverage(self):
        return np.mean(self.off < 1.96)

    @property
    def ratio(self):
        """Of the summed squared errors to the plan's."""
        return np.mean(self.errors**2, axis=0).sum() / self.bound.sum()

    @property
    def confidently_wrong(self):
        return int(np.sum(self.reliable & (self.off > 4).any(axis=1)))

    def warned(self, kind):
        return sum(kind in kinds for kinds in self.kinds)


def in_range(generator, experiment, shots):
    """A world whose steady signals lie anywhere in their ranges, and whose others wander."""
    ranges = [signal.range for signal in experiment.config.signals]
    steps = np.sqrt(experiment.motion.diffusion * experiment.shot_duration)
    walk = np.cumsum(generator.normal(0, steps, (shots, len(steps))), axis=0)
    return {"truth": generator.uniform(-1, 1, len(ranges)) * ranges + walk}


def play(experiment, seed, truth, factor=1.0, apparatus=0.0, pauses=None, offset=0.0):
    """One campaign with perfect readout, and its assessment.

    `truth` is (shots, signals). The contrast is the expected one times `factor`, which broadcasts
    to (shots, fringes). `apparatus` is a phase error in rad, and `pauses` (shots,) the seconds
    that the lab has stood still before each shot. An `offset` (fringes,) adds to the phases.
    """
    generator, model = np.random.default_rng([seed, 1]), experiment.model
    factor = np.broadcast_to(factor, (len(truth), len(model.time)))
    offset = np.broadcast_to(offset, len(model.time))
    paused = np.zeros(len(truth)) if pauses is None else np.cumsum(pauses)
    acquisition = Acquisition(experiment, seed)
    acquisition.may_aim = True
    while (first := acquisition.shots) < len(truth):
        order = acquisition.next_block(len(truth) - first)
        shots, probe = (
            first + np.arange(len(order))[:, None],
            acquisition.experiment.settings.probes[order],
        )
        fringe = model.probes.fringe[probe]
        theta = model.probes.theta[probe] + acquisition.experiment.settings.shifts[order]
        phase = (model.slopes[fringe] * truth[shots]).sum(axis=2) + theta + offset[fringe]
        mean = (
            model.contrast[fringe]
            * factor[shots, fringe]
            * np.cos(phase + apparatus * model.probes.sign[probe])
        )
        odd = generator.random(mean.shape) > (1 + mean) / 2
        bits = generator.integers(2, size=(len(order), experiment.config.qubits), dtype=np.int8)
        vertex = acquisition.experiment.settings.vertex[order]
        for number, groups in enumerate(experiment.record.partitions):
            rows = np.flatnonzero(vertex == number)
            for place, group in enumerate(groups):
                bits[rows, group[0]] = (
                    bits[np.ix_(rows, group[1:])].sum(axis=1) + odd[rows, place]
                ) % 2
        times = shots[:, 0] * experiment.shot_duration + paused[shots[:, 0]]
        acquisition.absorb(order, bits, times)
    return assess(acquisition.experiment, acquisition.estimator.conclude())


def campaigns(tables, count, shots, world=in_range):
    """world(generator, experiment, shots) gives the arguments of `play`."""
    plan, rows = dfs_pulses.plan(tables), []
    experiment = plan.experiment
    for seed in range(count):
        lab = world(np.random.default_rng(seed), experiment, shots)
        found = play(experiment, seed, **lab)
        truth = np.where(experiment.motion.wander > 0, lab["truth"][-1], lab["truth"].mean(axis=0))
        std = np.sqrt(np.diag(found.conclusion.covariance))
        rows.append((found.conclusion.value - truth, std, found.reliable, list(found.health)))
    errors, stds, reliable, kinds = zip(*rows, strict=True)
    bound = np.diag(plan.covariance / shots + plan.outlook.tracking_covariance)
    return Campaigns(np.array(errors), np.array(stds), np.array(reliable), list(kinds), bound)
