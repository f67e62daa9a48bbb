"""The true fields of each shot, and the randomness behind them."""

import math

import numpy as np
from scipy.special import ndtri

from dfs_pulses.arrays import Floats
from dfs_pulses.config import Config


class Dice:
    """Random numbers that depend on seed, shot and purpose alone, however shots form blocks."""

    def __init__(self, seed: int, first_shot: int, shots: int) -> None:
        self._seed, self._first, self.shots = seed, first_shot, shots

    def uniform(self, purpose: str, *shape: int) -> Floats:
        """(*shape, shots) in (0, 1)"""
        bits = np.random.PCG64([self._seed, int.from_bytes(purpose.encode())])
        bits.advance(self._first * math.prod(shape))
        values = np.random.Generator(bits).random((self.shots, *shape)) + 2.0**-55
        return np.ascontiguousarray(np.moveaxis(values, 0, -1))

    def normal(self, purpose: str, *shape: int) -> Floats:
        return np.asarray(ndtri(self.uniform(purpose, *shape)))


class Fields:
    """One draw of the noise for each shot.

    `knots` (K, shots) are increasing times in ns. An Ornstein-Uhlenbeck source is integrated
    exactly from knot to knot, and taken as constant between two.
    """

    def __init__(self, config: Config, truth: Floats, knots: Floats, dice: Dice) -> None:
        simulation, coupling = config.simulation, config.noise_coupling / 1e9
        self._knots = knots
        self._steady = np.outer(truth @ config.signal_coupling / 1e9, np.ones(dice.shots))
        self._moving: list[tuple[Floats, Floats]] = []
        for index, shape in enumerate(coupling):
            std, tau = simulation.noise_std[index], simulation.correlation_time[index]
            if std and tau:
                draws = dice.normal(f"wander{index}", 2, len(knots))
                self._moving.append((shape * std, _wander(knots, tau * 1e9, draws)))
            elif std:
                self._steady += np.outer(shape * std, dice.normal(f"noise{index}"))
        self._hum = np.array(simulation.hum) @ coupling
        self._omega = 2 * np.pi * simulation.hum_frequency / 1e9
        self._mains = 2 * np.pi * dice.uniform("mains") if self._hum.any() else None

    def phase(self, times: Floats) -> Floats:
        """Each qubit's phase, up to a constant, at `times` (M, qubits or 1, shots) in ns."""
        phase = times * self._steady
        if self._mains is not None:
            phase += self._hum[:, None] * np.sin(self._omega * times + self._mains) / self._omega
        if self._moving:
            shots = np.arange(times.shape[-1])
            shift = shots * (self._knots.max() + 1)  # lays the shots end to end, for one search
            index = np.searchsorted((self._knots + shift).T.ravel(), times + shift, side="right")
            index = np.clip(index - 1 - shots * len(self._knots), 0, len(self._knots) - 2)
            left, right = self._knots[index, shots], self._knots[index + 1, shots]
            part = (times - left) / np.maximum(right - left, 1e-9)
            for shape, integral in self._moving:
                value = integral[index, shots] * (1 - part) + integral[index + 1, shots] * part
                phase += shape[:, None] * value
        return phase


def _wander(knots: Floats, tau: float, draws: Floats) -> Floats:
    """The integral up to each knot of a stationary Ornstein-Uhlenbeck process of variance 1.

    Given the values at both ends of a step x = Δt / τ, the integral over it is Gaussian with the
    mean τ tanh(x/2) (left + right) and the variance τ² (2x - 4 tanh(x/2)).
    """
    x = np.diff(knots, axis=0) / tau
    keep, kick = np.exp(-x), np.sqrt(-np.expm1(-2 * x))
    values = draws[0]
    for step in range(len(x)):
        values[step + 1] = keep[step] * values[step] + kick[step] * values[step + 1]
    half = np.tanh(x / 2)
    variance = np.where(x > 1e-3, 2 * x - 4 * half, x**3 / 6)
    steps = tau * (half * (values[:-1] + values[1:]) + np.sqrt(variance) * draws[1, 1:])
    return np.concatenate([np.zeros_like(knots[:1]), np.cumsum(steps, axis=0)])
