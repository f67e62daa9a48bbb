"""What a single qubit keeps of its Ramsey fringe, and what the common noise leaves of a beat."""

import numpy as np
from scipy.special import j0, j1

from dfs_pulses.arrays import Floats
from dfs_pulses.config import Config
from dfs_pulses.config.platform import Platform
from dfs_pulses.estimation.readout import configured_chances
from dfs_pulses.sequencing.contrast.hum import lines_of
from dfs_pulses.sequencing.filter_function import wander
from dfs_pulses.sequencing.preparation import initialise
from dfs_pulses.sequencing.schedule import Sequencer

_FLOOR_TIMES = 1000  # on a logarithmic scale; fine enough to miss under 0.03% of the information
_POPULATIONS = np.cos(np.linspace(0, np.pi, 201)[1:-1])  # ⟨Z⟩ along a fringe, through 0


class LoneSensors:
    """Times are in seconds and shifts in rad/s. A `scaling` (n,) holds the qubits' mean signs.

    Attributes:
        shortest, longest: the windows that they may use.
        feel_noise: whether any noise of stated strength dephases them.
        spared: whether they are granted to escape some stated noise, or the line trigger.
    """

    def __init__(self, config: Config, sequencer: Sequencer, readout_efficiencies: Floats) -> None:
        platform = config.platform
        self._waveform_factor = sequencer.waveform_factor
        self.longest = sequencer.allowed_time(config.sensing_time)
        self.shortest = min(sequencer.shortest_time, self.longest)
        self._dead_time = initialise(sequencer.controls)[1] / 1e9 + platform.detection_time
        self._dead_time += max(platform.pi_time) + 2 * platform.settle_time
        readout = np.clip(readout_efficiencies * _gain_off_centre(platform), 1e-100, 1)
        # Each of the two π/2 pulses costs (πε)² / 8, as in `sequencing.contrast`.
        pulses = np.exp(-((np.pi * np.array(platform.pulse_error)) ** 2) / 4)
        self._initial_contrast = np.sqrt(readout) * pulses * (platform.presence or 1.0)
        self._t2 = np.array(platform.coherence_time or np.inf)
        self._t2_star = np.array(np.inf if config.frequency else platform.dephasing_time or np.inf)
        self._gaussian = [noise for noise in config.noises if noise.std]
        self._lines = {x.frequency: x.peak * 1e9 for x in lines_of(config) if x.scrambled}
        self.spared = bool(config.line_trigger) or any(noise.mean_std for noise in config.noises)
        if config.frequency:
            # A train rejects all that is steady, and is granted to reject all other frequencies.
            self.spared |= any(x.correlation_time for x in self._gaussian) or bool(self._lines)
            self._lines, self._gaussian = {}, []
        self.feel_noise = bool(self._gaussian or self._lines)

    def contrasts(self, time: float | Floats, scaling: float | Floats) -> Floats:
        """(…, n) after pulse errors, readout, T2 and what the flips leave of T2*."""
        loss = time / self._t2 + (scaling * time / self._t2_star) ** 2
        return np.asarray(self._initial_contrast * np.exp(-loss))

    def exposure(self, time: float | Floats) -> Floats:
        """An unflipped qubit's phase per unit of its shift, over the root of a shot's duration."""
        return np.asarray(self._waveform_factor * time / np.sqrt(time + self._dead_time))

    def information(self, time: float | Floats, scaling: float | Floats) -> Floats:
        """(…, n) per second about each qubit's own shift, if no common noise blurred it."""
        return np.asarray((self.contrasts(time, scaling) * scaling * self.exposure(time)) ** 2)

    def best_information(self) -> Floats:
        """(n,) the most of that, with each qubit at its own best time."""
        times = np.geomspace(self.shortest, self.longest, _FLOOR_TIMES)
        return np.asarray(self.information(times[:, None], 1.0).max(axis=0))

    def survival(self, beats: Floats, time: float, scaling: Floats) -> Floats:
        """(B,) ⟨cos⟩ of the noise's phase in each of the `beats` (B, n)."""
        spreads, swings = self._noise_phases(time)
        gaussian = np.exp(-np.sum((spreads * scaling @ beats.T) ** 2, axis=0) / 2)
        return np.asarray(gaussian * np.prod(j0(swings * scaling @ beats.T), axis=0))

    def by_scaling(self, beats: Floats, time: float, scaling: Floats, weights: Floats) -> Floats:
        """(n,) the gradient by the scaling of Σ weight × log amplitude over the beats."""
        spreads, swings = self._noise_phases(time)
        spread, swing = spreads * scaling @ beats.T, swings * scaling @ beats.T
        local = weights @ np.abs(beats) * 2 * scaling * (time / self._t2_star) ** 2
        gaussian = np.sum(weights * spread @ beats * spreads, axis=0)
        hum = np.sum(weights * j1(swing) / j0(swing) @ beats * swings, axis=0)
        return np.asarray(-(local + gaussian + hum))

    def _noise_phases(self, time: float) -> tuple[Floats, Floats]:
        """Each unflipped qubit's rms phase (·, n) by source, and its peak (·, n) by hum line."""
        spreads, swings = [], []
        for noise in self._gaussian:
            tau = noise.correlation_time
            seconds = tau * np.sqrt(2 * wander(time / tau)) if tau else time
            spreads.append(np.array(noise.coupling) * noise.std * seconds)
        for hertz, peaks in self._lines.items():
            swings.append(peaks * time * np.sinc(hertz * time))
        n = len(self._initial_contrast)
        return np.reshape(spreads, (-1, n)), np.reshape(swings, (-1, n))


def _gain_off_centre(platform: Platform) -> Floats:
    """(n,) how much more a readout keeps at the best point of a fringe than at its centre.

    A GHZ state reads each qubit at ⟨Z⟩ = 0. A single qubit can move towards the state whose reading
    is the cleaner one, where its information is (1 - ⟨Z⟩²) Σ (∂p / ∂⟨Z⟩)² / p over the readings.
    """
    kinds, kind_of = np.unique(configured_chances(platform), axis=1, return_inverse=True)
    gains = []
    for kind in kinds.transpose(1, 0, 2):
        zero, one = kind[:, kind.any(axis=0)]
        chances = (zero + one + _POPULATIONS[:, None] * (zero - one)) / 2 + 1e-300
        kept = (1 - _POPULATIONS**2) * np.sum((zero - one) ** 2 / chances, axis=1) + 1e-300
        gains.append(kept.max() / kept[len(kept) // 2])
    return np.array(gains)[kind_of.ravel()]
