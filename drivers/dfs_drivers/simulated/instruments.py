"""The simulated lab behind the protocols of a real AWG and a real detector."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from dfs_drivers.simulated.lab import SimulatedLab
from dfs_drivers.simulated.waveforms.sampling import sample
from dfs_pulses.arrays import Floats, Ints
from dfs_pulses.config import Config
from dfs_pulses.config.model import Simulation
from dfs_pulses.instruments import Block

if TYPE_CHECKING:
    from qupulse.program.loop import Loop

_BLOCK_SHOTS = 1_000_000  # bounds the memory that a block's readings take


class _Simulated:
    """Both instruments share the lab, and the `outcomes` of its last block."""

    def __init__(self, lab: SimulatedLab, outcomes: dict[str, Ints]) -> None:
        self.lab, self._outcomes = lab, outcomes

    def connect(self) -> str:
        return "simulated lab"

    def safe(self) -> None:
        self._outcomes.clear()

    def close(self) -> None:
        """There is no connection to drop."""


class SimulatedAwg(_Simulated):
    """Samples the programs at 1 GS/s and plays them into the lab."""

    grid = frame = 1

    def prepare(self, programs: Sequence["Loop"]) -> int:
        self._programs = programs
        self._places = np.zeros(0, dtype=int)
        return _BLOCK_SHOTS

    def native(self, order: Ints) -> Mapping[str, bytes]:
        return {}

    def upload(self) -> None:
        if not len(self._places):
            self.lab.clear()
            shots = sample(self._programs, self.lab.channels)
            self._places = np.array([self.lab.add(traces) for traces in shots])

    def arm(self, block: Block) -> None:
        self._block = block

    def start(self) -> None:
        block = self._block
        order = self._places[block.order]
        self._outcomes.update(self.lab.play(order, block.first_shot, block.seed, block.times))

    def wait(self, block: Block) -> None:
        """`start` has played it all."""

    def signals_at(self, times: Floats, seed: int) -> Floats:
        """The true amplitudes (shots, signals) at `times` (shots,), in seconds of lab time."""
        return self.lab.signals_at(times, seed)

    def set_world(self, simulation: Simulation) -> None:
        """Play the same programs in another lab, which must have the same `platform`."""
        self.lab.set_world(simulation)


class SimulatedDetector(_Simulated):
    """Hands out the readings of the block that the simulated AWG has played."""

    def prepare(self, windows: Mapping[str, float]) -> int:
        return _BLOCK_SHOTS

    def arm(self, block: Block) -> None:
        self._outcomes.clear()

    def read(self, block: Block) -> Mapping[str, Ints]:
        return dict(self._outcomes)


def simulate(config: Config) -> tuple[SimulatedAwg, SimulatedDetector]:
    """An AWG with every channel and a detector for every measurement, around one simulated lab."""
    lab = SimulatedLab(config)
    outcomes: dict[str, Ints] = {}
    return SimulatedAwg(lab, outcomes), SimulatedDetector(lab, outcomes)
