"""Which readings make up each group's parity."""

import numpy as np

from dfs_pulses.arrays import Bools, Floats, Ints
from dfs_pulses.config.groups import Partition, entangled
from dfs_pulses.config.platform import Platform
from dfs_pulses.estimation.readout import Readout


class Grouping:
    """One partition of the qubits, as the detectors and the heralds see it.

    Attributes:
        detectors: for each group, the numbers of its detectors.
        heralds: for each group, the number of its herald among the measurements, or None.
    """

    def __init__(self, platform: Platform, groups: Partition) -> None:
        seen_by = {qubits[0]: index for index, qubits in enumerate(platform.detector_groups)}
        self.detectors = [[seen_by[qubit] for qubit in x if qubit in seen_by] for x in groups]
        numbers = range(len(seen_by), len(platform.measurements))
        herald_of = dict(
            zip(entangled(groups) if platform.groups else groups, numbers, strict=False)
        )
        self.heralds = [herald_of.get(group) for group in groups]
        self._count, self._herald_rate = len(seen_by), platform.herald_rate

    def efficiencies(self, readout: Readout) -> list[float]:
        """For each group, the share of the information that its readout and its herald keep."""
        return [
            float(readout.efficiencies[own].prod()) * (1 if herald is None else self._herald_rate)
            for own, herald in zip(self.detectors, self.heralds, strict=True)
        ]

    def read(self, readout: Readout, readings: Ints) -> tuple[Bools, Floats, Ints]:
        """`kept`, `parity` and `answers` of `Outcomes`, from `readings` (shots, measurements)."""
        weights = readout.weights(readings[:, : self._count])
        kept = np.ones((len(readings), len(self.detectors)), dtype=bool)
        parity, answers = np.zeros(kept.shape), np.zeros(readings.shape, dtype=np.int8)
        for group, (own, herald) in enumerate(zip(self.detectors, self.heralds, strict=True)):
            if herald is not None:
                kept[:, group] = readings[:, herald] > 0
                answers[:, herald] = np.where(kept[:, group], 1, -1)
            parity[:, group] = weights[:, own].prod(axis=1) * kept[:, group]
            answers[:, own] = np.where(weights[:, own] < 0, -1, 1) * kept[:, [group]]
        return kept, parity, answers
