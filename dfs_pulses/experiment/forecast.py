"""What to expect of a plan: its bound, the best sensing time, and two simpler ways to measure."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar

from dfs_pulses.arrays import Floats
from dfs_pulses.config import Config
from dfs_pulses.config.resolve import MAX_SENSING_TIME
from dfs_pulses.estimation.model import Model
from dfs_pulses.estimation.readout import Readout
from dfs_pulses.planning import one_at_a_time
from dfs_pulses.planning.polytope import unit_rows
from dfs_pulses.sequencing.contrast import best_run, wander
from dfs_pulses.sequencing.preparation import initialise
from dfs_pulses.sequencing.schedule import SHORTEST_TICKS, Sequencer


@dataclass(frozen=True)
class Forecast:
    """`best_time` is None where nothing dephases.

    The baselines are merit × seconds, and infinite where that way cannot measure the signals.
    """

    best_time: float | None
    unentangled: float
    one_at_a_time: float

    def gains(self, cost: float) -> dict[str, float]:
        """How many times longer each baseline takes than a plan of this merit × seconds."""
        return {"unentangled": self.unentangled / cost, "one_at_a_time": self.one_at_a_time / cost}


def covariance_of(model: Model, weights: Floats) -> Floats:
    """The inverse of Σ weight · slope slopeᵀ over the vertices, on what the model fixes."""
    rows = (
        model.design[model.longest] * np.sqrt(np.maximum(weights, 1e-24 * weights.max()))[:, None]
    )
    root = model.basis @ np.linalg.pinv(rows, rcond=0)
    return root @ root.T


def forecast(
    config: Config,
    sequencer: Sequencer,
    model: Model,
    vertices: Floats,
    readout: Readout,
    share: float,
) -> Forecast:
    """`share` is what a GHZ run keeps of the information that its predicted contrast allows."""
    weights = np.array(config.weights)

    def figures(runs: Floats, time: float) -> Floats:
        """(2, V): log contrast² and seconds."""
        played = [best_run(sequencer, k, time) for k in runs]
        return np.array([(2 * p.log_contrast, run.duration / 1e9) for run, p in played]).T

    def log_cost(time: float) -> float:
        scores, seconds = figures(vertices, time)
        covariance = covariance_of(model, model.rates * np.exp(scores - scores.max()))
        cost = np.sum(covariance * weights) * (model.rates @ seconds) / time**2
        return float(np.log(cost) - scores.max())

    def per_second(runs: Floats) -> Floats:
        scores, seconds = figures(runs, config.sensing_time)
        return np.asarray(np.exp(np.maximum(scores, -400)) * config.sensing_time / seconds)

    shortest, best_time = SHORTEST_TICKS * sequencer.controls.grid / 1e9, None
    if config.platform.coherence_time or any(noise.correlation_time for noise in config.noises):
        best_time = _minimise(log_cost, shortest, MAX_SENSING_TIME)
    single = one_at_a_time(
        config.signal_coupling * config.sensing_time / 2,
        config.noise_coupling,
        weights,
        efficiency=per_second,
    )
    return Forecast(
        best_time,
        _unentangled(config, sequencer, readout.efficiencies, shortest),
        single.merit * config.sensing_time / share if single else math.inf,
    )


def _unentangled(config: Config, sequencer: Sequencer, readout: Floats, shortest: float) -> float:
    """Every sensor runs a Ramsey experiment of its own, all at once, at their best time up to T.

    Noise with a stated `std` dephases each sensor. The mean of every noise source is unknown, as
    it is for the GHZ runs, and is fitted along with the signals.
    """
    platform, weights = config.platform, np.array(config.weights)
    overhead = initialise(sequencer.controls)[1] / 1e9 + platform.detection_time
    overhead += max(platform.pi_time) + 2 * platform.settle_time
    signals, sizes = unit_rows(config.signal_coupling)
    noise = unit_rows(config.noise_coupling)[0]

    def log_cost(time: float) -> float:
        scores = np.log(readout + 1e-300) - (np.pi * np.array(platform.pulse_error)) ** 2 / 2
        scores -= 2 * time / np.array(platform.coherence_time or np.inf)
        for source in config.noises:
            tau = source.correlation_time
            spread = 2 * tau**2 * wander(time / tau) if tau else time**2
            scores -= (np.array(source.coupling) * (source.std or 0)) ** 2 * spread
        seen = np.exp(np.maximum(scores - scores.max(), -30) / 2)
        signal, hidden = signals * seen, noise * seen
        if len(hidden):
            signal = signal - signal @ np.linalg.pinv(hidden, rcond=1e-10) @ hidden
        root = np.linalg.pinv(signal, rcond=1e-12) / sizes
        return float(
            np.log(np.sum(root.T @ root * weights) * (time + overhead) / time**2) - scores.max()
        )

    best = min(
        log_cost(_minimise(log_cost, shortest, config.sensing_time)), log_cost(config.sensing_time)
    )
    return math.exp(best) if best < 700 else math.inf


def _minimise(function: Callable[[float], float], low: float, high: float) -> float:
    bounds = math.log(min(low, high / 2)), math.log(high)
    found = minimize_scalar(lambda x: function(math.exp(x)), bounds=bounds, options={"xatol": 0.01})
    return math.exp(found.x)
