"""The parity contrast to expect from a run, and the number of flip cycles that maximises it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dfs_pulses.arrays import Floats
from dfs_pulses.config.model import Noise
from dfs_pulses.config.schema import MAX_CYCLES
from dfs_pulses.sequencing.schedule import Run, Sequencer


@dataclass(frozen=True)
class Prediction:
    """What is left of a run's parity contrast.

    Attributes:
        losses: the log contrast that each cause takes, by its name.
        inverted: the hum turns the fringe upside down.
        fragile: some hum line is past the first zero of J₀, where its size matters greatly.
    """

    losses: dict[str, float]
    inverted: bool = False
    fragile: bool = False

    @property
    def log_contrast(self) -> float:
        """The logarithm of `contrast`, which stays finite where that underflows."""
        return -sum(self.losses.values())

    @property
    def contrast(self) -> float:
        """The fringe's magnitude, from 0 to 1."""
        return math.exp(self.log_contrast)


def predict(sequencer: Sequencer, run: Run) -> Prediction:
    """Gate error, pulse errors, local dephasing and the noise that the flips let through."""
    controls, preparation = sequencer.controls, sequencer.preparation
    platform = controls.platform
    losses = {"gate error": -(platform.qubits - 1) * math.log1p(-platform.gate_error)}
    # A relative area error ε costs (πε)² / 4 in a flip and half as much in a π/2 pulse.
    # That is a mean over each qubit's own phase, which the noise scrambles.
    quarters = np.array([2 * len(flips) + 1 for flips in run.flips], dtype=float)
    for pulse in preparation.pulses:
        if pulse.qubit is not None:
            quarters[pulse.qubit] += pulse.length / controls.rotation(pulse.qubit).length
    rounding = [controls.rotation(qubit).area_error for qubit in range(platform.qubits)]
    losses["pulse errors"] = (
        math.pi**2 / 8 * float(quarters @ np.hypot(platform.pulse_error, rounding) ** 2)
    )
    losses["T2"] = losses["noise"] = 0.0
    if platform.coherence_time:
        exposed = (np.array(run.analysis) - preparation.entered) / 1e9
        losses["T2"] = float(np.sum(exposed / platform.coherence_time))
    for noise in sequencer.config.noises:
        if noise.std:
            losses["noise"] += _phase_variance(run, np.array(noise.coupling) * noise.std, noise) / 2
    return Prediction(losses)


def wander(x: float) -> float:
    """Half the variance of a unit Ornstein-Uhlenbeck process's integral up to t = x τ."""
    return x + math.expm1(-x) if x > 1e-4 else x * x * (1 - x / 3) / 2


def _phase_variance(run: Run, shift: Floats, noise: Noise) -> float:
    """∬ f(t) f(t') exp(-|t - t'| / τ), where f sums each qubit's rms `shift` times its sign."""
    if (tau := noise.correlation_time) is None:
        return float(shift @ run.k * run.time) ** 2
    jumps = [
        rate * np.array([1, *(-2, 2) * (len(edges) // 2 - 1), -2, 1])
        for rate, edges in zip(shift, run.edges, strict=True)
    ]
    times, index = np.unique(np.concatenate(run.edges), return_inverse=True)
    levels = np.cumsum(np.bincount(index, np.concatenate(jumps)))[:-1] * tau
    variance = memory = 0.0
    for level, x in zip(levels.tolist(), (np.diff(times) / 1e9 / tau).tolist(), strict=True):
        rise = -math.expm1(-x)
        variance += 2 * level * (level * wander(x) + rise * memory)
        memory = memory * (1 - rise) + level * rise
    return max(variance, 0.0)


def best_run(sequencer: Sequencer, k: Floats, time: float) -> tuple[Run, Prediction]:
    """The run of k (n,) and its prediction. Unless the config fixes them, cycles are chosen."""
    config = sequencer.config
    run = sequencer.run(k, time, config.cycles or 1)
    best = predict(sequencer, run)
    if config.cycles is None and any(noise.correlation_time for noise in config.noises):
        for count in (2**power for power in range(1, MAX_CYCLES.bit_length())):
            trial = sequencer.run(k, time, count)
            if (tried := predict(sequencer, trial)).log_contrast > best.log_contrast + 1e-4:
                run, best = trial, tried
            elif best.log_contrast > -0.1:  # with more lost, faster flips may yet outrun the noise
                break
    return run, best


def ceiling(sequencer: Sequencer, time: float) -> float:
    """A log contrast that no run with a window of `time` seconds exceeds."""
    # No run has more contrast than one with a single flip each and no wait after the window.
    n = sequencer.config.qubits
    plain = sequencer.run(np.ones(n), time)
    plain = replace(plain, analysis=(plain.window_start + int(time * 1e9),) * n)
    losses = predict(sequencer, plain).losses
    return -(losses["gate error"] + losses["pulse errors"] + losses["T2"])
