"""Many quick campaigns whose parities are drawn from C cos(φ + θ) itself, without any pulses."""

from typing import NamedTuple

import numpy as np

import dfs_pulses
from dfs_pulses.experiment.acquisition import Acquisition
from dfs_pulses.health.assessment import assess

FRINGE = 10.0  # Hz, for the `pair`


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
    def bar_ratio(self):
        """The median of the squared error bars over the plan's."""
        return np.median(self.stds**2 / self.bound)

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


def play(experiment, seed, truth, factor=1.0, apparatus=0.0, pauses=None, offset=0.0, may_aim=True):
    """One campaign with perfect readout, and its assessment.

    `truth` is (shots, signals). The contrast is the expected one times `factor`, which broadcasts
    to (shots, fringes). `apparatus` is a phase error in rad, and `pauses` (shots,) the seconds
    that the lab has stood still before each shot. An `offset` adds to the phases, and
    broadcasts like `factor`.
    """
    generator, model = np.random.default_rng([seed, 1]), experiment.model
    factor = np.broadcast_to(factor, (len(truth), len(model.time)))
    offset = np.broadcast_to(offset, factor.shape)
    paused = np.zeros(len(truth)) if pauses is None else np.cumsum(pauses)
    acquisition = Acquisition(experiment, seed)
    acquisition.may_aim = may_aim
    while (first := acquisition.shots) < len(truth):
        order = acquisition.next_block(len(truth) - first)
        shots, probe = (
            first + np.arange(len(order))[:, None],
            acquisition.experiment.settings.probes[order],
        )
        fringe = model.probes.fringe[probe]
        theta = model.probes.theta[probe] + acquisition.experiment.settings.shifts[order]
        phase = (model.slopes[fringe] * truth[shots]).sum(axis=2) + theta + offset[shots, fringe]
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


def pair(contrast, fringes, wander=None, noise=(1, 1)):
    """Two sensors with a range of so many fringes. A `wander` of 5 is tracked to 0.3 rad."""
    signal = {"name": "d", "values": [-0.5, 0.5], "unit": "Hz", "range": f"{fringes * FRINGE} Hz"}
    if wander:
        signal |= {"wander": f"{wander} Hz", "correlation_time": "1000 s"}
    return {
        "signal": [signal],
        "noise": [{"name": "u", "values": list(noise), "std": "1 kHz"}],
        "sensing": {"time": "100 ms"},
        "platform": {"preset": "ideal", "gate_error": 1 - contrast},
    }


def world(added=None, **arguments):
    """`added(generator, shot numbers)` goes to the truth. An argument may be such a function."""

    def make(generator, experiment, shots):
        lab, numbers = in_range(generator, experiment, shots), np.arange(shots)[:, None]
        if added:
            lab["truth"] = lab["truth"] / 2 + added(generator, numbers)
        return lab | {k: x(generator, numbers) if callable(x) else x for k, x in arguments.items()}

    return make


def ramp(fewest, most):
    """Over so many fringes in the campaign."""
    return world(lambda g, n: n / len(n) * FRINGE * g.uniform(fewest, most))


def mirrored_pairs(count, wander=None, gate_error=0.04):
    """A gradient, measured by so many pairs of sensors that lie opposite each other on a line."""
    signal = {"name": "g", "profile": "x", "unit": "nT", "range": "8 nT"}
    if wander:
        signal |= {"wander": wander, "correlation_time": "1000 s"}
    groups = [[j, 2 * count - 1 - j] for j in range(count)]
    figures = {"sensitivity": "28 GHz/T", "gate_error": gate_error, "groups": groups}
    return {
        "array": {"unit": "mm", "positions": np.linspace(-1, 1, 2 * count).tolist()},
        "signal": [signal],
        "noise": [{"name": "u", "profile": "1"}],
        "sensing": {"time": "5 ms"},
        "platform": {"preset": "ideal", **figures},
    }
