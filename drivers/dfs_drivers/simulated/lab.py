"""The simulated lab: waveforms in, detector readings out."""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np
from scipy.special import pdtr

from dfs_drivers.common.traces import Trace
from dfs_drivers.simulated.decode import Shot, decode
from dfs_drivers.simulated.evolution import Evolution
from dfs_drivers.simulated.fields import Dice
from dfs_pulses.arrays import Floats, Ints
from dfs_pulses.config import Config

_CHUNK_VALUES = 30_000  # arrays of this size stay in the processor's cache


class SimulatedLab:
    """Holds the config's `[simulation]`. `truth` (signals,) may be changed between blocks."""

    def __init__(self, config: Config) -> None:
        self.truth = np.array(config.simulation.truth)
        self.channels = config.platform.channels
        self._config, self._platform = config, config.simulation.platform
        self._shots: list[Shot] = []
        self._evolution: Evolution | None = None

    def add(self, traces: Mapping[str, Trace]) -> int:
        """Take the output of one shot, by channel, and return its index for `play`."""
        self._shots.append(decode(traces, self._platform))
        self._evolution = None
        return len(self._shots) - 1

    def play(self, order: Ints, first_shot: int, seed: int) -> dict[str, Ints]:
        """Each measurement's readings (shots,). A shot's luck depends on its number and seed."""
        platform, n, evolution = self._platform, self._config.qubits, self._ready()
        dice = Dice(seed, first_shot, len(order))
        uniform, bits = dice.uniform("projection", n), np.empty((n, len(order)), dtype=int)
        size = max(200, _CHUNK_VALUES // evolution.cost)
        for start in range(0, len(order), size):
            part = order[start : start + size]
            state = evolution.states(part, self.truth, Dice(seed, first_shot + start, len(part)))
            bits[:, start : start + size] = state.measure(uniform[:, start : start + size])
        coherent, entangles, share, exposure = self._facts[:, order]
        herald, gate = dice.uniform("preparation", 2)
        heralded = herald < platform.herald_probability * np.minimum(share, 1)
        made = gate < (1 - platform.gate_error) ** (n - 1)
        if platform.preparation == "heralded":
            made &= heralded
        bits = np.where((coherent > 0) & (made | (entangles == 0)), bits, uniform < 0.5)
        readings = [*self._detect(bits, exposure, dice), heralded.astype(int)]
        return dict(zip(platform.measurements, readings, strict=False))

    def probabilities(self, index: int, shots: int = 1, seed: int = 0) -> Floats:
        """The chance (2ⁿ,) of each bit string, without gate and readout errors, over the draws."""
        state = self._ready().states(np.full(shots, index), self.truth, Dice(seed, 0, shots))
        return np.asarray(state.probabilities().mean(axis=1))

    def _ready(self) -> Evolution:
        if self._evolution is None:
            self._evolution = Evolution(self._config, self._shots)
            self._facts = np.array(
                [
                    (
                        shot.coherent,
                        bool(shot.gate) or max(map(len, shot.drives)) > 1,
                        shot.gate[2] if shot.gate else 0.0,
                        round(shot.exposure, 9),
                    )
                    for shot in self._shots
                ],
                dtype=float,
            ).T
        return self._evolution

    def _detect(self, bits: Ints, exposure: Floats, dice: Dice) -> Ints:
        platform = self._platform
        wrong = np.array([platform.readout_error_0, platform.readout_error_1])
        mistakes, photons = dice.uniform("readout", 2, len(bits))
        bits = bits ^ (mistakes < np.where(bits, wrong[1, :, None], wrong[0, :, None]))
        if platform.readout == "bits":
            return np.where(exposure >= 0.5, bits, 1)
        means = np.array([platform.counts_0, platform.counts_1])
        expected = np.where(bits, means[1, :, None], means[0, :, None]) * exposure
        counts: Ints = np.zeros_like(bits)
        for mean in np.unique(np.outer(means, np.unique(exposure))):
            where = expected == mean
            counts[where] = np.searchsorted(_poisson_cdf(float(mean)), photons[where])
        return counts


@lru_cache(maxsize=4096)
def _poisson_cdf(mean: float) -> Floats:
    return np.asarray(pdtr(np.arange(int(mean + 10 * mean**0.5 + 20)), mean))
