"""The stated noise in the filter function's units: shifts in rad/ns, and times in ns."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from dfs_pulses.arrays import Floats
from dfs_pulses.config import Config
from dfs_pulses.config.model import Noise
from dfs_pulses.sequencing.filter_function import wander


@dataclass(frozen=True)
class NoiseShifts:
    """A noise source.

    Attributes:
        coupling, doubt: (n,) each qubit's shift for one unit, and that shift's error.
        std: the rms amplitude, or 0.
        tau: the correlation time, or None.
    """

    coupling: Floats
    doubt: Floats
    std: float
    tau: float | None


def sources_of(config: Config) -> list[NoiseShifts]:
    """In the order of `config.noises`."""
    return [
        NoiseShifts(
            coupling=np.array(noise.coupling) / 1e9,
            doubt=_coupling_error(config, noise) / 1e9,
            std=noise.std or 0.0,
            tau=noise.correlation_time * 1e9 if noise.correlation_time else None,
        )
        for noise in config.noises
    ]


def _coupling_error(config: Config, noise: Noise) -> Floats:
    """(n,) one standard deviation of the coupling, from `sensitivity_std` and `position_std`."""
    variance = (np.array(noise.coupling) * (config.platform.sensitivity_std or 0.0)) ** 2
    if config.positions and config.position_std and (noise.std or noise.hum):
        positions, errors = np.array(config.positions), np.array(config.position_std)
        for move in (errors * axis for axis in np.eye(3)):
            ahead, behind = (noise.coupling_near(positions + side * move) for side in (1, -1))
            variance = variance + ((ahead - behind) / 2) ** 2
    return np.asarray(np.sqrt(variance))


def noise_draws(config: Config, draws: int, span: float) -> Floats:
    """(draws, n) each qubit's shift in rad/ns from the stated noise, as a mean over `span` ns."""
    n, noises = config.qubits, config.noises
    lines = sorted({frequency for noise in noises for frequency, _ in noise.hum})
    local = n if config.platform.dephasing_time else 0
    uniform = spread(draws, len(noises) + len(lines) + local)
    normal = ndtri(uniform) / np.std(ndtri(uniform), axis=0)

    shifts = np.zeros((draws, n))
    for index, noise in enumerate(noises):
        rms = noise.std or 0.0
        if noise.correlation_time:
            x = span / 1e9 / noise.correlation_time
            rms *= math.sqrt(2 * wander(x)) / x
        amplitude = noise.mean + rms * normal[:, index]
        for frequency, peak in noise.hum:
            mains = 2 * np.pi * uniform[:, len(noises) + lines.index(frequency)]
            amplitude = amplitude + peak * np.sinc(frequency * span / 1e9) * np.sin(mains)
        shifts += np.outer(amplitude, noise.coupling)
    if times := config.platform.dephasing_time:  # exp(-(t / T2*)²) is an rms shift of √2 / T2*
        shifts += normal[:, -n:] * math.sqrt(2) / np.array(times)
    return shifts / 1e9


def spread(count: int, columns: int) -> Floats:
    """(count, columns) numbers that cover (0, 1) evenly in each column: a Latin hypercube.

    They are the same at every call, so that a config always gets the same plan.
    """
    even = (np.arange(count)[:, None] + np.full(columns, 0.5)) / count
    return np.random.default_rng(0).permuted(even, axis=0)
