"""What is true in the simulated lab. Shifts of a qubit's frequency are in rad/ns."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dfs_pulses.arrays import Floats
from dfs_pulses.config import Config
from dfs_pulses.config.model import Noise, Simulation
from dfs_pulses.config.platform import Platform

NS = 1e9  # in a second
_SAME_FREQUENCY = 1e-9  # relative; allows for the rounding of a unit's conversion


@dataclass(frozen=True)
class TrueNoise:
    """A noise source. `coupling` (qubits, 1) is the shift for an amplitude of one of its unit.

    `drift` is per second, `correlation_time` is in seconds, and `hum` holds peak amplitudes by
    their frequency in Hz.
    """

    coupling: Floats
    mean: float
    drift: float
    std: float
    correlation_time: float | None
    hum: dict[float, float]


@dataclass(frozen=True)
class Flaws:
    """What a platform does wrong. The arrays are (qubits, 1).

    Attributes:
        link_chance: a gate on m qubits works with this chance to the power m - 1.
        presence: the chance that a qubit takes part in a shot.
        pulse_error: the rms relative error of a pulse's area.
        decay_rate: 1 / T2, per ns.
        detuning_rms: of a local shift that holds through a shot.
    """

    link_chance: float
    presence: Floats
    pulse_error: Floats
    decay_rate: Floats
    detuning_rms: Floats


@dataclass(frozen=True)
class World:
    """The config's `[simulation]`, with its defaults filled in and its couplings worked out.

    Attributes:
        signal_coupling: (qubits, signals) the shift for one of each signal's unit.
        steady_shift: (qubits, 1) from detunings and from the fields that the config does not list.
        line_trigger, lock_in: in Hz, of the mains if the shots wait for them, and of the signals.
    """

    simulation: Simulation
    signal_coupling: Floats
    steady_shift: Floats
    noises: tuple[TrueNoise, ...]
    flaws: Flaws
    line_trigger: float | None
    lock_in: float | None

    def is_pickup(self, frequency: float) -> bool:
        """Whether hum at this frequency comes from the signals' own source."""
        return math.isclose(frequency, self.lock_in or 0.0, rel_tol=_SAME_FREQUENCY)

    def follows_the_trigger(self, frequency: float) -> bool:
        """Whether hum at this frequency is a harmonic of the mains that start each shot."""
        if self.line_trigger is None:
            return False
        harmonic = round(frequency / self.line_trigger) * self.line_trigger
        return math.isclose(frequency, harmonic, rel_tol=_SAME_FREQUENCY)


def true_world(config: Config, simulation: Simulation) -> World:
    """The world that `simulation` describes, for the signals and noise sources of `config`."""
    steady = 2 * np.pi * np.array(simulation.detunings or [0.0] * config.qubits)
    for field in simulation.fields:
        steady += field.amplitude * simulation.true_coupling(field)
    return World(
        simulation,
        signal_coupling=np.array([simulation.true_coupling(s) for s in config.signals]).T / NS,
        steady_shift=steady[:, None] / NS,
        noises=tuple(_true_noise(simulation, *entry) for entry in enumerate(config.noises)),
        flaws=_flaws(simulation.platform),
        line_trigger=simulation.line_trigger or config.line_trigger,
        lock_in=config.frequency,
    )


def _true_noise(simulation: Simulation, index: int, stated: Noise) -> TrueNoise:
    hum = {simulation.hum_frequency: simulation.hum[index]}
    hum.update(simulation.hum_lines[index] if simulation.hum_lines else ())
    return TrueNoise(
        coupling=simulation.true_coupling(stated)[:, None] / NS,
        mean=simulation.noise_mean[index] if simulation.noise_mean else stated.mean,
        drift=simulation.noise_drift[index] if simulation.noise_drift else 0.0,
        std=simulation.noise_std[index],
        correlation_time=simulation.correlation_time[index],
        hum={frequency: peak for frequency, peak in hum.items() if peak},
    )


def _flaws(platform: Platform) -> Flaws:
    def rate(times: tuple[float, ...] | None) -> Floats:
        return np.asarray(1 / NS / np.array(times or [np.inf] * platform.qubits))[:, None]

    return Flaws(
        link_chance=1.0 if platform.preparation == "product" else 1 - platform.gate_error,
        presence=np.array(platform.presence or [1.0] * platform.qubits)[:, None],
        pulse_error=np.array(platform.pulse_error)[:, None],
        decay_rate=rate(platform.coherence_time),
        # A Gaussian shift of rms σ leaves the coherence exp(-σ²t²/2), which is exp(-(t/T2*)²).
        detuning_rms=math.sqrt(2) * rate(platform.dephasing_time),
    )


def without_stated_losses(world: World, config: Config) -> World:
    """The world of the entangled shots, when a measured `contrast` replaces the prediction.

    That one figure stands for every loss that the config states. So these losses are taken out,
    and what the lab has beyond them stays. So does what shapes or shifts the fringe: absent
    qubits, the noise on a product state, locked hum, and the mean of a source that may leak.
    """
    true, stated = world.flaws, _flaws(config.platform)
    flaws = Flaws(
        link_chance=min(true.link_chance / stated.link_chance, 1.0),
        presence=true.presence,
        pulse_error=_rms_beyond(true.pulse_error, stated.pulse_error),
        decay_rate=np.maximum(true.decay_rate - stated.decay_rate, 0),
        detuning_rms=_rms_beyond(true.detuning_rms, stated.detuning_rms),
    )
    if config.platform.preparation == "product":
        return replace(world, flaws=flaws)
    pairs = zip(world.noises, config.noises, strict=True)
    noises = tuple(part for pair in pairs for part in _unstated_parts(world, *pair))
    return replace(world, noises=noises, flaws=flaws)


def _unstated_parts(world: World, true: TrueNoise, stated: Noise) -> tuple[TrueNoise, TrueNoise]:
    """The amplitudes beyond the stated ones; and the stated ones, on the error of their shape."""
    same_kind = true.correlation_time == stated.correlation_time
    mean = stated.mean if stated.mean_std is None else 0.0
    at_random = [f for f in true.hum if not (world.is_pickup(f) or world.follows_the_trigger(f))]
    misshapen = TrueNoise(
        coupling=true.coupling - np.array(stated.coupling)[:, None] / NS,
        mean=float(np.clip(mean, min(true.mean, 0), max(true.mean, 0))),
        drift=0.0,
        std=min(true.std, stated.std or 0.0) if same_kind else 0.0,
        correlation_time=true.correlation_time,
        hum={f: min(peak, true.hum[f]) for f, peak in stated.hum if f in at_random},
    )
    beyond = replace(
        true,
        mean=true.mean - misshapen.mean,
        std=math.sqrt(true.std**2 - misshapen.std**2),
        hum={f: peak - misshapen.hum.get(f, 0.0) for f, peak in true.hum.items()},
    )
    return beyond, misshapen


def _rms_beyond(true: Floats, stated: Floats) -> Floats:
    """Independent errors add in quadrature."""
    return np.asarray(np.sqrt(np.maximum(true**2 - stated**2, 0)))
