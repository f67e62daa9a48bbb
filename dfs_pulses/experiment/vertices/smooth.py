"""A config's losses as the planner's `ContrastModel`, which is smooth in k."""

import math
from functools import cached_property

import numpy as np

from dfs_pulses.arrays import Bools, Floats
from dfs_pulses.errors import InputError
from dfs_pulses.estimation.readout import Readout
from dfs_pulses.experiment.vertices.leaks import strengths
from dfs_pulses.planning import ContrastModel
from dfs_pulses.sequencing.contrast import contrast_terms
from dfs_pulses.sequencing.schedule import Sequencer

LEAST_SHARE_KEPT = 1e-60  # of a perfect shot; with less, variances would overflow


class SmoothContrast:
    """For a window of `time` seconds, if the noise sources marked in `leaks` need not cancel.

    Readout and heralds count as the contrast that would keep the same information.

    Attributes:
        corners_only: one GHZ state cancels all noise. It plays corners of the DFS, as in the paper,
            and so T2* only rates those.
        half_exposure: in seconds. The planner's phase is 2 X·k, so its X is a coupling times this.
    """

    def __init__(self, sequencer: Sequencer, time: float, leaks: Bools) -> None:
        config = self._config = sequencer.config
        self._leaks, self._largest = leaks, sequencer.largest_group
        self._terms, self.strengths = contrast_terms(sequencer, time), strengths(config, time)
        self.corners_only = not (config.platform.groups or leaks.any())
        self.half_exposure = time * sequencer.waveform_factor / 2

        platform = config.platform
        self._herald = np.full(config.qubits, math.log(platform.herald_rate) / 2)  # by size
        self._herald[0] *= not platform.groups  # a group of one needs no herald
        self._readout = np.zeros(config.qubits)
        kept = np.clip(Readout.of(platform).efficiencies, 1e-300, 1)
        for seen, efficiency in zip(platform.detector_groups, kept, strict=True):
            self._readout[list(seen)] = math.log(efficiency) / (2 * len(seen))

    @cached_property
    def expected(self) -> ContrastModel:
        """To search with. A measured contrast cannot say what other groups or leaks would keep."""
        platform = self._config.platform
        measured = platform.contrast if platform.groups != "auto" else None
        return self._model(measured, self.strengths.varying, not self.corners_only)

    @cached_property
    def ceiling(self) -> ContrastModel:
        """To prove with: no run that the config allows keeps more."""
        measured, least = self._config.platform.contrast, self.strengths.least
        if measured and not self.corners_only:
            return self._model(measured, 0 * least, t2_star=False)
        if np.array_equal(least[self._leaks], self.strengths.varying[self._leaks]):
            return self.expected
        return self._model(None, least, t2_star=True)

    def before_readout(self, k: Floats, groups: list[list[int]]) -> Floats:
        """(G,) the `expected` contrasts alone, as `predict` has them."""
        readout = [self._herald[len(group) - 1] + self._readout[group].sum() for group in groups]
        return np.asarray(np.exp(self.expected.log_contrast(k, groups) - readout))

    def require_information(self) -> None:
        """Raise InputError if one GHZ state of all sensors would show nothing."""
        config = self._config
        readout = math.exp(2 * (self._herald[-1] + self._readout.sum()))
        best = config.platform.contrast or math.exp(self._terms.log_contrast(range(config.qubits)))
        if best**2 * readout < LEAST_SHARE_KEPT:
            raise InputError(
                f"a shot carries no information: the contrast is {best:.2g} and the readout keeps "
                f'{readout:.2g}. Use platform.groups = "auto", fewer sensors, a shorter time or a '
                "better readout"
            )

    def _model(self, measured: float | None, rms: Floats, t2_star: bool) -> ContrastModel:
        config, largest = self._config, self._largest
        by_size, by_sensor = self._terms.by_size[1 : largest + 1], self._terms.per_qubit
        if measured:
            by_size, by_sensor = np.full(largest, math.log(measured)), 0 * by_sensor
        return ContrastModel(
            config.qubits,
            by_size=by_size + self._herald[:largest],
            by_sensor=by_sensor + self._readout,
            dephasing=self._terms.quadratic * t2_star,
            leaking=config.noise_coupling[self._leaks] * self.half_exposure,
            rms=rms[self._leaks],
        )
