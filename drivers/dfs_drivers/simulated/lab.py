"""The simulated lab: waveforms in, detector readings out."""

from collections.abc import Mapping

import numpy as np

from dfs_drivers.common.traces import Trace
from dfs_drivers.simulated import noise, signals
from dfs_drivers.simulated.batch import Batch
from dfs_drivers.simulated.decode import Shot, decode
from dfs_drivers.simulated.detection import detect
from dfs_drivers.simulated.dice import Dice
from dfs_drivers.simulated.evolution import batch_size, final_state
from dfs_drivers.simulated.fields import Total
from dfs_drivers.simulated.programs import Programs
from dfs_drivers.simulated.states import Branches, Dense
from dfs_drivers.simulated.world import NS, World, true_world, with_measured_contrast
from dfs_pulses.arrays import Bools, Floats, Ints
from dfs_pulses.config import Config
from dfs_pulses.config.model import Simulation
from dfs_pulses.errors import InputError

_LATEST = 2.0**62 / NS  # seconds, about 146 years: lab time is a 64-bit number of ns


class SimulatedLab:
    """Plays waveforms in the world of a config's `[simulation]`.

    Attributes:
        truth: (signals,) each amplitude in its own unit, to which drift and wander are added. It
            may be changed between blocks.
        channels: the names of the channels that the lab listens to.
    """

    def __init__(self, config: Config) -> None:
        self.channels = config.platform.channels
        self._config, self._platform = config, config.simulation.platform
        self._shots: list[Shot] = []
        self._tables: Programs | None = None
        self.set_world(config.simulation)

    def set_world(self, simulation: Simulation) -> None:
        """Become another lab on the same platform, at lab time 0, and keep the added waveforms."""
        if simulation.platform != self._platform:
            raise InputError(
                "the simulated lab decoded its waveforms with other platform figures than this "
                "world has; make a new lab for another simulation.platform"
            )
        self.truth = np.array(simulation.truth)
        self._clock = 0
        self._world = self._entangled_world = true_world(self._config, simulation)
        if (contrast := self._platform.contrast) is not None:
            self._entangled_world = with_measured_contrast(self._world, self._config, contrast)

    def add(self, traces: Mapping[str, Trace]) -> int:
        """Take the output of one shot, by channel, and return its index for `play`."""
        shot = decode(traces, self._platform)
        if self._config.frequency is not None and shot.sync is None:
            raise InputError(
                "sensing.frequency locks the signals' source to the rising edge of `sync`, but "
                "this shot has none; wire the channel `sync` to an output"
            )
        self._shots.append(shot)
        self._tables = None
        return len(self._shots) - 1

    def play(
        self, order: Ints, first_shot: int, seed: int, times: Floats | None = None
    ) -> dict[str, Ints]:
        """Play the shots `order` (shots,), and return each measurement's readings (shots,).

        `times` (shots,) are the shots' starts, in seconds of lab time. Without them, the shots
        follow the last one played, back to back. A shot's readings depend on the seed, its number
        from `first_shot` on, and its time, but not on the block that it is played in.
        """
        programs, names = self._programs(), self._platform.measurements
        starts = self._advance_clock(programs.duration[order], times)
        readings = np.empty((len(names), len(order)), dtype=int)
        size = batch_size(programs, self._platform)
        for first in range(0, len(order), size):
            part = slice(first, first + size)
            dice = Dice(seed, first_shot + first, len(order[part]))
            readings[:, part] = self._readings(Batch(programs, order[part], starts[part], dice))
        return dict(zip(names, readings, strict=True))

    def signals_at(self, times: Floats, seed: int) -> Floats:
        """The true amplitudes (shots, signals), each in its own unit, at `times` (shots,) in s."""
        truth = np.asarray(self.truth, dtype=float)
        return signals.amplitudes(self._world.simulation, truth, _whole_ns(times), seed).T

    def probabilities(self, index: int, shots: int = 1, seed: int = 0) -> Floats:
        """The chance (2ⁿ,) of each bit string, without failed preparations and readout errors.

        It is the mean over `shots` independent draws of the noise, all at lab time 0.
        """
        programs, start = self._programs(), np.zeros(shots, dtype=np.int64)
        batch = Batch(
            programs, np.full(shots, index), start, Dice(seed, 0, shots), np.arange(shots)
        )
        world = self._entangled_world if programs.entangles[index] else self._world
        return np.asarray(self._state(world, batch).probabilities().mean(axis=1))

    def _programs(self) -> Programs:
        if self._tables is None:
            self._tables = Programs(self._shots, self._platform)
        return self._tables

    def _advance_clock(self, durations: Ints, times: Floats | None) -> Ints:
        """Each shot's start, in ns of lab time. The clock moves to the end of the last."""
        back_to_back = self._clock + np.cumsum(durations) - durations
        starts: Ints = back_to_back if times is None else _whole_ns(times)
        if len(starts) != len(durations):
            raise InputError(f"{len(starts)} times for {len(durations)} shots; give one each")
        if len(starts):
            self._clock = int(starts[-1] + durations[-1])
        return starts

    def _readings(self, batch: Batch) -> Ints:
        """(measurements, shots)"""
        platform, programs, order = self._platform, batch.programs, batch.order
        herald_luck, gate_luck = batch.dice.uniform("preparation", 2)
        prepared = gate_luck < self._entangled_world.flaws.ghz_chance
        heralds: list[Bools] = []
        if platform.preparation == "heralded":
            chance = platform.herald_probability * np.minimum(programs.gate_area[order], 1)
            heralds = [herald_luck < chance]
            prepared &= heralds[0]
        intact = programs.coherent[order] & (prepared | ~programs.entangles[order])
        luck = batch.dice.uniform("projection", platform.qubits)
        bits = np.where(intact, self._measure(batch, luck), luck < 0.5)
        return np.vstack([detect(bits, programs.exposure[order], platform, batch.dice), *heralds])

    def _measure(self, batch: Batch, luck: Floats) -> Ints:
        """Bits (qubits, shots). A measured contrast does not apply to reference shots."""
        bits = self._state(self._entangled_world, batch).measure(luck)
        references = ~batch.programs.entangles[batch.order]
        if self._entangled_world is not self._world and references.any():
            bits = np.where(references, self._state(self._world, batch).measure(luck), bits)
        return bits

    def _state(self, world: World, batch: Batch) -> Dense | Branches:
        truth = np.asarray(self.truth, dtype=float)
        fields = [signals.signal_field(self._config, world, truth, batch)]
        fields += [field for model in noise.MODELS for field in model(world, batch)]
        lock_in = self._config.frequency is not None
        return final_state(world, batch, Total(fields, self._platform.qubits), lock_in)


def _whole_ns(seconds: Floats) -> Ints:
    seconds = np.asarray(seconds, dtype=float)
    if seconds.ndim != 1 or not np.all(np.abs(seconds) < _LATEST):
        raise InputError(f"lab times must be one row of finite seconds, below {_LATEST:.2g}")
    return np.asarray(np.rint(seconds * NS), dtype=np.int64)
