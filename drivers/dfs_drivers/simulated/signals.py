"""The signals: their true amplitudes over lab time, and the field that they make in a shot."""

import numpy as np

from dfs_drivers.simulated.batch import Batch
from dfs_drivers.simulated.fields import Field, Steady, Switched, Tone
from dfs_drivers.simulated.wander import wander_at
from dfs_drivers.simulated.world import NS, World
from dfs_pulses.arrays import Floats, Ints
from dfs_pulses.config.model import Simulation


def amplitudes(
    simulation: Simulation, truth: Floats, times: Ints, seed: int, history: Ints | int = 0
) -> Floats:
    """(signals, shots) truth + drift t + wander(t), at `times` (shots,) in whole ns of lab time."""
    drift = np.array(simulation.drift or [0.0] * len(truth))
    values = truth[:, None] + drift[:, None] * (times / NS)
    motions = zip(simulation.wander or (), simulation.wander_time or (), strict=False)
    for index, (rms, tau) in enumerate(motions):
        if rms and tau:
            values[index] += rms * wander_at(times, tau * NS, seed, f"signal{index}", history)
    return np.asarray(values)


def signal_field(world: World, truth: Floats, batch: Batch) -> Field:
    """The field of all signals, whose amplitudes hold from each shot's start to its end."""
    held = amplitudes(world.simulation, truth, batch.start, batch.dice.seed, batch.history)
    return from_the_source(world, batch, world.signal_coupling @ held)


def from_the_source(world: World, batch: Batch, shift: Floats, phase: float = 0.0) -> Field:
    """A `shift` (qubits, shots) that oscillates with the signals' source, and goes off with it."""
    field: Field = Steady(shift)
    if world.lock_in is not None:
        omega = 2 * np.pi * world.lock_in / NS
        sync = batch.programs.sync[batch.order]
        field = Tone(shift, omega, phase - omega * sync - np.pi / 2)  # sin(ω (t - sync) + phase)
    if world.simulation.platform.switches_source:
        field = Switched(field, batch.programs.source[..., batch.order])
    return field
