"""The parity contrast to expect from a run, and the number of flip cycles that maximises it."""

import math
from collections.abc import Sequence

import numpy as np

from dfs_pulses.arrays import Floats
from dfs_pulses.config.model import Noise
from dfs_pulses.config.schema import MAX_CYCLES
from dfs_pulses.sequencing.schedule import Run, Sequencer


def log_contrast(sequencer: Sequencer, run: Run, noises: Sequence[Noise]) -> float:
    """Gate error, pulse errors, local dephasing and the noise that the flips let through."""
    controls, preparation = sequencer.controls, sequencer.preparation
    platform = controls.platform
    loss = -(platform.qubits - 1) * math.log1p(-platform.gate_error)
    # A relative area error ε costs (πε)² / 4 in a flip and half as much in a π/2 pulse.
    # That is a mean over each qubit's own phase, which the noise scrambles.
    quarters = np.array([2 * len(flips) + 1 for flips in run.flips], dtype=float)
    for pulse in preparation.pulses:
        if pulse.qubit is not None:
            quarters[pulse.qubit] += pulse.length / controls.rotation(pulse.qubit).length
    rounding = [controls.rotation(qubit).area_error for qubit in range(platform.qubits)]
    loss += math.pi**2 / 8 * float(quarters @ np.hypot(platform.pulse_error, rounding) ** 2)
    if platform.coherence_time:
        exposed = (np.array(run.analysis) - preparation.entered) / 1e9
        loss += float(np.sum(exposed / platform.coherence_time))
    for noise in noises:
        if noise.std:
            loss += _phase_variance(run, np.array(noise.coupling) * noise.std, noise) / 2
    return -loss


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


def best_run(
    sequencer: Sequencer, k: Floats, time: float, noises: Sequence[Noise], cycles: int | None
) -> tuple[Run, float]:
    """The run and its log contrast. Unless `cycles` is given, they double while that pays."""
    run = sequencer.run(k, time, cycles or 1)
    score = log_contrast(sequencer, run, noises)
    if cycles is None and any(noise.correlation_time for noise in noises):
        for count in (2**power for power in range(1, MAX_CYCLES.bit_length())):
            trial = sequencer.run(k, time, count)
            if (tried := log_contrast(sequencer, trial, noises)) > score + 1e-4:
                run, score = trial, tried
            elif score > -0.1:  # with more lost, faster flips may yet outrun the noise
                break
    return run, score
