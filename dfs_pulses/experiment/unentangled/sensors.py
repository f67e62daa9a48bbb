"""What a single qubit keeps of its Ramsey fringe, and what the common noise leaves of a beat."""

import numpy as np
from scipy.special import j0, j1, pdtr

from dfs_pulses.arrays import Floats
from dfs_pulses.config import Config
from dfs_pulses.config.model import Noise
from dfs_pulses.config.platform import Platform
from dfs_pulses.sequencing.contrast import wander
from dfs_pulses.sequencing.preparation import initialise
from dfs_pulses.sequencing.schedule import Sequencer

_FLOOR_TIMES = 1000  # on a logarithmic scale; fine enough to miss under 0.03% of the information
_POPULATIONS = np.cos(np.linspace(0, np.pi, 201)[1:-1])  # ⟨Z⟩ along a fringe, through 0


class Sensors:
    """Times are in seconds and shifts in rad/s. A `scaling` (n,) holds the qubits' mean signs.

    Attributes:
        shortest, longest: the windows that they may use.
        feel_noise: whether any noise of stated strength dephases them.
        spared_noise: whether they are granted to reject some stated noise entirely.
    """

    def __init__(self, config: Config, sequencer: Sequencer, readout_efficiencies: Floats) -> None:
        platform = config.platform
        self._gain, self.longest = sequencer.gain, config.sensing_time
        self.shortest = min(sequencer.shortest_time, self.longest)
        self._dead_time = initialise(sequencer.controls)[1] / 1e9 + platform.detection_time
        self._dead_time += max(platform.pi_time) + 2 * platform.settle_time
        readout = np.clip(readout_efficiencies * _gain_off_centre(platform), 1e-100, 1)
        # Each of the two π/2 pulses costs (πε)² / 8, as in `sequencing.contrast`.
        pulses = np.exp(-((np.pi * np.array(platform.pulse_error)) ** 2) / 4)
        self._initial_contrast = np.sqrt(readout) * pulses
        self._t2 = np.array(platform.coherence_time or np.inf)
        # A lock-in train undoes T2*, and is granted to reject all hum and all moving noise.
        locked = config.frequency is not None
        self._t2_star = np.array(np.inf if locked else platform.dephasing_time or np.inf)
        stated = [noise for noise in config.noises if noise.std or noise.hum]
        self._noises = [n for n in stated if not (locked and (n.correlation_time or n.hum))]
        self.feel_noise, self.spared_noise = bool(self._noises), len(self._noises) < len(stated)

    def contrasts(self, time: float | Floats, scaling: float | Floats) -> Floats:
        """(…, n) after pulse errors, readout, T2 and what the flips leave of T2*."""
        loss = time / self._t2 + (scaling * time / self._t2_star) ** 2
        return np.asarray(self._initial_contrast * np.exp(-loss))

    def exposure(self, time: float | Floats) -> Floats:
        """An unflipped qubit's phase per unit of its shift, over the root of a shot's duration."""
        return np.asarray(self._gain * time / np.sqrt(time + self._dead_time))

    def information(self, time: float | Floats, scaling: float | Floats) -> Floats:
        """(…, n) per second about each qubit's own shift, if no common noise blurred it."""
        return np.asarray((self.contrasts(time, scaling) * scaling * self.exposure(time)) ** 2)

    def best_information(self) -> Floats:
        """(n,) the most of that, with each qubit at its own best time."""
        times = np.geomspace(self.shortest, self.longest, _FLOOR_TIMES)
        return np.asarray(self.information(times[:, None], 1.0).max(axis=0))

    def survival(self, beats: Floats, time: float, scaling: Floats) -> Floats:
        """(B,) ⟨cos⟩ of the noise's phase in each of the `beats` (B, n)."""
        survival = np.ones(len(beats))
        for noise in self._noises:
            coupling = beats @ (scaling * noise.coupling)
            variance, swings = self._strengths(noise, time)
            survival *= np.exp(-(coupling**2) * variance / 2)
            for swing in swings:
                survival *= j0(coupling * swing)
        return survival

    def by_scaling(self, beats: Floats, time: float, scaling: Floats, weights: Floats) -> Floats:
        """(n,) the gradient by the scaling of Σ weight × log amplitude over the beats."""
        gradient = weights @ np.abs(beats) * -2 * scaling * (time / self._t2_star) ** 2
        for noise in self._noises:
            coupling = beats @ (scaling * noise.coupling)
            variance, swings = self._strengths(noise, time)
            by_coupling = -coupling * variance
            for swing in swings:
                by_coupling -= swing * j1(coupling * swing) / j0(coupling * swing)
            gradient += (weights * by_coupling) @ beats * noise.coupling
        return np.asarray(gradient)

    def _strengths(self, noise: Noise, time: float) -> tuple[float, list[float]]:
        """The variance of the source's integral over the window, and its peak for each hum line."""
        tau = noise.correlation_time
        spread = 2 * tau**2 * wander(time / tau) if tau else time**2
        swings = [peak * time * float(np.sinc(hertz * time)) for hertz, peak in noise.hum]
        return (self._gain * (noise.std or 0)) ** 2 * spread, swings


def _gain_off_centre(platform: Platform) -> Floats:
    """(n,) how much more a readout keeps at the best point of a fringe than at its centre.

    A GHZ state reads each qubit at ⟨Z⟩ = 0. A single qubit can move towards the state whose reading
    is the cleaner one, where its information is (1 - ⟨Z⟩²) Σ (∂p / ∂⟨Z⟩)² / p over the readings.
    """
    figures = platform.counts_0, platform.counts_1, platform.readout_error_0
    kinds, kind_of = np.unique([*figures, platform.readout_error_1], axis=1, return_inverse=True)
    gains = []
    for *means, error_0, error_1 in kinds.T:
        pure = np.eye(2)
        if platform.readout == "counts":
            readings = np.arange(max(means) + 10 * (max(means) ** 0.5 + 1))  # ten sigma
            pure = np.diff(pdtr(readings, np.array(means)[:, None]), prepend=0)
        zero, one = np.array([[1 - error_0, error_0], [error_1, 1 - error_1]]) @ pure
        chances = (zero + one + _POPULATIONS[:, None] * (zero - one)) / 2 + 1e-300
        kept = (1 - _POPULATIONS**2) * np.sum((zero - one) ** 2 / chances, axis=1) + 1e-300
        gains.append(kept.max() / kept[len(kept) // 2])
    return np.array(gains)[kind_of.ravel()]
