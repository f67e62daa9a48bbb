"""Every field that is not a signal.

A noise model is a function that yields the fields of a batch of shots, in the forms of `fields`.
To add one, write it here and list it in `MODELS`. It takes its random numbers from `batch.dice`,
under a purpose of its own, so that they do not depend on how the shots are cut into blocks.
"""

from collections.abc import Callable, Iterator

import numpy as np

from dfs_drivers.simulated.batch import Batch
from dfs_drivers.simulated.fields import Field, Path, Steady, Tone
from dfs_drivers.simulated.signals import from_the_source
from dfs_drivers.simulated.wander import wander_at, wander_integral
from dfs_drivers.simulated.world import NS, World
from dfs_pulses.arrays import Floats

NoiseModel = Callable[[World, Batch], Iterator[Field]]


def offsets(world: World, batch: Batch) -> Iterator[Field]:
    """Detunings, unlisted fields, and each source's mean with its ramp in lab time."""
    yield Steady(world.steady_shift)
    for noise in world.noises:
        if noise.mean or noise.drift:
            yield Steady(noise.coupling * (noise.mean + noise.drift * batch.start / NS))


def shot_to_shot(world: World, batch: Batch) -> Iterator[Field]:
    """Sources without a correlation time: a new Gaussian amplitude in each shot."""
    for index, noise in enumerate(world.noises):
        if noise.std and noise.correlation_time is None:
            yield Steady(noise.coupling * noise.std * batch.dice.normal(f"noise{index}"))


def wandering(world: World, batch: Batch) -> Iterator[Field]:
    """Sources with a correlation time: one Ornstein-Uhlenbeck process through all of lab time."""
    for index, noise in enumerate(world.noises):
        if noise.std and noise.correlation_time and noise.coupling.any():
            purpose, tau, knots = f"wander{index}", noise.correlation_time * NS, batch.knots
            spans = batch.start[:, None] + knots[[0, -1]].T.astype(np.int64)
            history = np.reshape(batch.history, (-1, 1))
            ends = wander_at(spans, tau, batch.dice.seed, purpose, history).T
            draws = batch.dice.normal(purpose, 2, len(knots))
            yield Path(noise.coupling * noise.std, knots, wander_integral(knots, tau, ends, draws))


def hum(world: World, batch: Batch) -> Iterator[Field]:
    """Lines whose phase all sources share. It is new in each shot, unless the line is locked."""
    peaks: dict[float, Floats] = {}
    for noise in world.noises:
        for frequency, amplitude in noise.hum.items():
            peaks[frequency] = peaks.get(frequency, 0.0) + noise.coupling * amplitude
    for frequency, peak in peaks.items():
        omega = 2 * np.pi * frequency / NS
        if world.is_pickup(frequency):
            yield from_the_source(world, batch, peak, _locked_phase(world, batch, frequency))
        elif world.follows_the_trigger(frequency):
            phase = _locked_phase(world, batch, frequency) + omega * _retrying(world, batch)
            yield Tone(peak, omega, phase - np.pi / 2)  # sin(ωt + phase)
        else:
            mains = frequency == world.simulation.hum_frequency
            luck = batch.dice.uniform("mains" if mains else f"hum {frequency:.17g}")
            yield Tone(peak, omega, 2 * np.pi * luck)


def _locked_phase(world: World, batch: Batch, frequency: float) -> float:
    if (phase := world.simulation.hum_phase) is not None:
        return phase
    return 2 * np.pi * batch.dice.once(f"locked hum {frequency:.17g}")


def _retrying(world: World, batch: Batch) -> Floats:
    """(shots,) the ns that failed heralding attempts put between the trigger and the window.

    Their number is geometric: it is at least f with the chance (1 - p)^f.
    """
    platform = world.simulation.platform
    if platform.attempt_time is None or platform.herald_probability == 1:
        return np.zeros(len(batch.order))
    failures = np.log(batch.dice.uniform("attempts")) // np.log1p(-platform.herald_probability)
    return np.asarray(failures * platform.attempt_time * NS)


def local_detunings(world: World, batch: Batch) -> Iterator[Field]:
    """T2*: each qubit has a Gaussian shift of its own in each shot."""
    rms = world.flaws.detuning_rms
    if rms.any():
        yield Steady(rms * batch.dice.normal("detuning", len(rms)))


MODELS: tuple[NoiseModel, ...] = (offsets, shot_to_shot, wandering, hum, local_detunings)
