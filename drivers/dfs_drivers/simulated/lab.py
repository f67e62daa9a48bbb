"""The simulated lab: waveforms in, detector readings out."""

from collections.abc import Mapping

import numpy as np

from dfs_drivers.common.traces import Trace
from dfs_drivers.simulated import faults, noise, signals
from dfs_drivers.simulated.batch import Batch, Dice
from dfs_drivers.simulated.detection import detect
from dfs_drivers.simulated.evolution import batch_size, final_state
from dfs_drivers.simulated.fields import Total
from dfs_drivers.simulated.states import Grouped
from dfs_drivers.simulated.waveforms.decode import Decoder, Shot
from dfs_drivers.simulated.waveforms.programs import Programs
from dfs_drivers.simulated.world import NS, World, true_world, without_stated_losses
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
        self.clear()
        self.set_world(config.simulation)

    def clear(self) -> None:
        """Forget the added waveforms. The world and the clock stay as they are."""
        self._decoder = Decoder(self._platform)
        self._shots: list[Shot] = []
        self._tables: Programs | None = None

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
        if self._platform.contrast is not None:
            self._entangled_world = without_stated_losses(self._world, self._config)

    def add(self, traces: Mapping[str, Trace]) -> int:
        """Take the output of one shot, by channel, and return its index for `play`."""
        shot = self._decoder.decode(traces)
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

        It is the mean over `shots` independent draws of the noise, all at lab time 0, and with
        every qubit present.
        """
        programs, start = self._programs(), np.zeros(shots, dtype=np.int64)
        batch = Batch(
            programs, np.full(shots, index), start, Dice(seed, 0, shots), np.arange(shots)
        )
        world = self._entangled_world if programs.senses[:, index].any() else self._world
        present = np.ones((self._platform.qubits, shots), dtype=bool)
        return np.asarray(self._state(world, batch, present).probabilities().mean(axis=1))

    def _programs(self) -> Programs:
        if self._tables is None:
            self._tables = Programs(self._shots, self._platform)
            self._gate_chance = faults.gate_chance(
                self._tables, self._entangled_world, self._config.platform
            )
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
        prepared, heralds = faults.preparation(self._world, batch, self._gate_chance)
        present = faults.presence(self._world, batch)
        luck = batch.dice.uniform("projection", platform.qubits)
        intact = programs.coherent[order] & prepared
        bits = np.where(intact, self._measure(batch, present, luck), luck < 0.5)
        exposure = programs.exposure[order] * faults.watched(self._world, batch)
        return np.vstack([detect(bits, present, exposure, platform, batch.dice), heralds])

    def _measure(self, batch: Batch, present: Bools, luck: Floats) -> Ints:
        """Bits (qubits, shots). A measured contrast does not apply to reference shots."""
        bits = self._state(self._entangled_world, batch, present).measure(luck)
        if self._entangled_world is not self._world:
            references = ~batch.programs.senses[:, batch.order].any(axis=0)
            if references.any():
                plain = self._state(self._world, batch, present).measure(luck)
                bits = np.where(references, plain, bits)
        return bits

    def _state(self, world: World, batch: Batch, present: Bools) -> Grouped:
        truth = np.asarray(self.truth, dtype=float)
        fields = [signals.signal_field(world, truth, batch)]
        fields += [field for model in noise.MODELS for field in model(world, batch)]
        return final_state(world, batch, Total(fields, self._platform.qubits), present)


def _whole_ns(seconds: Floats) -> Ints:
    seconds = np.asarray(seconds, dtype=float)
    if seconds.ndim != 1 or not np.all(np.abs(seconds) < _LATEST):
        raise InputError(f"lab times must be one row of finite seconds, below {_LATEST:.2g}")
    return np.asarray(np.rint(seconds * NS), dtype=np.int64)
