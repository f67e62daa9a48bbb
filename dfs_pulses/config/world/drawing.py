"""Labs that differ from their config by as much as it says they may."""

from typing import Any

import numpy as np

from dfs_pulses.arrays import Floats
from dfs_pulses.config.model import Config, Simulation


def draw_world(config: Config, vary_truth: bool, generator: np.random.Generator) -> Simulation:
    """The config's simulated lab, with all that is stated as uncertain drawn about its belief.

    With `vary_truth`, the signals' amplitudes are drawn evenly from their ranges.
    """
    platform, drawn = config.platform, dict[str, Any]()
    if vary_truth:
        ranges = [signal.range or 0.0 for signal in config.signals]
        drawn["truth"] = generator.uniform(-1, 1, len(ranges)) * ranges
    if config.position_std:
        drawn["positions"] = generator.normal(np.array(config.positions), config.position_std)
    if platform.sensitivity_std:
        drawn["sensitivity_ratio"] = generator.normal(1, platform.sensitivity_std)
    if platform.detuning_std:
        drawn["detunings"] = generator.normal(0, platform.detuning_std)
    if any(noise.mean_std for noise in config.noises):
        drawn["noise_mean"] = _steady_parts(config, generator)
    return Simulation(**dict(config.simulation) | {key: x.tolist() for key, x in drawn.items()})


def _steady_parts(config: Config, generator: np.random.Generator) -> Floats:
    """(noise sources,) A source that is not uncertain keeps what [simulation] gives it."""
    parts = np.array(config.simulation.noise_mean or [noise.mean for noise in config.noises])
    for index, noise in enumerate(config.noises):
        if noise.mean_std:
            parts[index] = generator.normal(noise.mean, noise.mean_std)
    return parts
