"""Fields during the pulses: the contrast that they cost, and the bias that they may cause.

A field tilts a pulse's axis, which leaves some qubits flipped the wrong way. Noise usually
scrambles the fringe of those shots, and only contrast is lost. Where it does not, that fringe adds
to the right one with another phase. See "Fields during pulses" in docs/platforms.md.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from dfs_pulses.arrays import Complexes, Floats, Ints
from dfs_pulses.config import Config
from dfs_pulses.sequencing import detuned
from dfs_pulses.sequencing.filter_function import wander
from dfs_pulses.sequencing.schedule import Run, Sequencer

_DRAWS = 256  # of the noise; they give a contrast to a few parts in 1000
_MOST_SHIFTS = 20_000  # draws times qubits; a large array's loss is a sum of many small ones
_FEWEST_DRAWS = 4  # for the bias of many qubits or flips, where the noise averages out anyway
_MOST_PULSES = 500_000  # to follow in the search for a bias, over all draws and signals
_SIGNAL_POINTS = 12  # within the ranges, at which to look for a bias
_NOTABLE_BIAS = 0.02  # rad: the statistical error of 2500 shots at full contrast
_NOTABLE_LOSS = 0.1  # of the contrast
_SURE = 3  # standard errors of the draws' mean, by which a bias must stand out
_TINY = 1e-300  # stands for a factor of zero, whose logarithm is to stay finite


class PulseLoss:
    """The log contrast that the stated noise takes from the pulses of a sequencer's runs.

    The signals are left out, because nobody knows them yet.
    """

    def __init__(self, sequencer: Sequencer) -> None:
        config, controls = sequencer.config, sequencer.controls
        draws = min(_DRAWS, max(_FEWEST_DRAWS, _MOST_SHIFTS // config.qubits))
        shifts = noise_draws(config, draws, float(controls.flips.lengths.max()))
        readout = detuned.along_z(shifts)
        flipped = detuned.before_pulse(readout, controls, controls.flips, np.pi, shifts)
        x, y, _ = detuned.before_pulse(readout, controls, controls.analyses, np.pi / 2, shifts)
        self._per_flip = np.log((1 - flipped[2].real) / 2 + _TINY)

        # The rotations of a dipolar preparation cost about as much as flips of their length.
        as_flips = np.zeros(config.qubits)
        for pulse in sequencer.preparation.pulses:
            if pulse.qubit is not None:
                as_flips[pulse.qubit] += pulse.length / controls.flips.lengths[pulse.qubit]
        analysed = np.hypot(x.real, y.real).prod(axis=1)
        self._rest = analysed * np.exp(self._per_flip @ as_flips) * _gate_coherence(sequencer)

    def __call__(self, flips: Ints) -> float:
        """For a run in which each qubit has this many flips (n,)."""
        kept = self._rest @ np.exp(self._per_flip @ flips.astype(float)) / len(self._rest)
        return max(0.0, -math.log(abs(kept) + _TINY))


def _gate_coherence(sequencer: Sequencer) -> Floats | float:
    """(draws,) the share of the GHZ coherence that the entangling gate keeps.

    Only its real part counts. A phase that does not change sign with k turns the fringes of +k and
    -k opposite ways.
    """
    config, preparation = sequencer.config, sequencer.preparation
    if not detuned.gate_is_followed(sequencer.controls):
        return 1.0
    shifts = noise_draws(config, _DRAWS, config.platform.gate_time * 1e9)
    if not shifts.any():
        return 1.0
    state = detuned.after_gate(preparation, shifts)
    return np.asarray(2 * state[:, 0].conj() * state[:, -1] * np.exp(-1j * preparation.phase)).real


def gate_warnings(sequencer: Sequencer) -> list[str]:
    """A sentence, if the noise takes much from a gate that is too large for `predict` to follow."""
    config, controls = sequencer.config, sequencer.controls
    if not detuned.has_built_in_gate(controls) or detuned.gate_is_followed(controls):
        return []
    if config.platform.contrast is not None:  # a measured contrast has that loss in it
        return []
    length = config.platform.gate_time * 1e9
    losses = detuned.gate_loss(config.qubits, noise_draws(config, _DRAWS, length) * length)
    if (lost := 1 - np.exp(-losses).mean()) < _NOTABLE_LOSS:
        return []
    return [
        f"The stated noise may take about {lost:.0%} of the contrast during the entangling gate. "
        f"Beyond {detuned.EXACT_GATE_QUBITS} ions, neither the prediction nor the simulated lab "
        "counts that. Run `calibrate`, or enter a platform.contrast measured under this noise."
    ]


class Bias(NamedTuple):
    """The most by which a fringe's `phase` is off within the ranges, in rad, and what to say."""

    phase: float
    warning: str


def biases(sequencer: Sequencer, runs: Sequence[Run]) -> list[Bias]:
    """Each way in which fields during the pulses of these runs bias the phase notably."""
    return _of_pulses(sequencer, runs) + (_of_dipolar_gates(sequencer, runs[0]) if runs else [])


def _of_dipolar_gates(sequencer: Sequencer, run: Run) -> list[Bias]:
    """An oscillating signal turns the target of a dipolar gate that is not fitted to its period.

    A turn by ε adds a wrong fringe, which is tan²(ε / 2) times as large as the right one.
    """
    config, targets = sequencer.config, sequencer.preparation.targets
    if not config.frequency or targets is None:
        return []
    exposure = targets.oscillating(2 * math.pi * config.frequency / 1e9, run.window_start).real
    turns = np.abs(config.signal_coupling * exposure / 1e9) * _signal_ranges(config)[:, None]
    wrong = np.sum(np.tan(np.minimum(turns.sum(axis=0), np.pi / 2) / 2) ** 2)
    if (bias := math.asin(min(1.0, float(wrong)))) <= _NOTABLE_BIAS:
        return []
    warning = (
        f"During the dipolar gate, the signal {config.names[turns.sum(axis=1).argmax()]!r} can "
        f"turn a qubit by {turns.max():.2g} rad. That biases the fringe's phase by up to "
        f"{bias:.2g} rad, however many shots are taken. Choose a sensing.frequency near a multiple "
        "of four times platform.dipolar_coupling, or weaken that signal."
    )
    return [Bias(bias, warning)]


def _of_pulses(sequencer: Sequencer, runs: Sequence[Run]) -> list[Bias]:
    """Follow each run and its opposite, under the stated noise and throughout the ranges."""
    config, controls = sequencer.config, sequencer.controls
    suspects = [run for run in runs if _bias_bound(sequencer, run) > _NOTABLE_BIAS]
    if not suspects:
        return []
    pulses = 2 * _SIGNAL_POINTS * sum(run.timing.flips.size + config.qubits for run in suspects)
    draws = min(_DRAWS, max(_FEWEST_DRAWS, _MOST_PULSES // pulses))
    followed = detuned.gate_is_followed(controls)
    bias, run = max(
        ((_bias(sequencer, run, draws, followed), run) for run in suspects), key=lambda b: b[0]
    )
    if bias <= _NOTABLE_BIAS:
        return []

    if followed and _bias(sequencer, run, draws, with_gate=False) < bias / 2:
        pulse, key, length = "the entangling gate", "gate_time", config.platform.gate_time * 1e9
    else:
        pulse, key, length = "a flip", "pi_time", float(controls.flips.lengths.max())
    field, shifts = max(_strong_fields(config), key=lambda named: named[1].max())
    warning = (
        f"During {pulse}, {field} can turn a qubit by {shifts.max() * length:.2g} rad. That biases "
        f"the fringe's phase by up to {bias:.2g} rad, however many shots are taken. Shorten "
        f"platform.{key}, or weaken that field."
    )
    return [Bias(bias, warning)]


def _strong_fields(config: Config) -> Iterator[tuple[str, Floats]]:
    """Each field's name for the user, and the shifts (n,) in rad/ns that it can readily reach."""
    for signal, reach in zip(config.signals, _signal_ranges(config), strict=True):
        yield f"the signal {signal.name!r}", reach * np.abs(signal.coupling) / 1e9
    for noise in config.noises:
        reach = abs(noise.mean) + (noise.std or 0.0) + sum(peak for _, peak in noise.hum)
        yield f"the noise {noise.name!r}", reach * np.abs(noise.coupling) / 1e9
    if times := config.platform.dephasing_time:
        yield "the local field behind dephasing_time", math.sqrt(2) / 1e9 / np.array(times)


def _signal_ranges(config: Config) -> Floats:
    """(signals,) One without a range keeps the phase within a turn, which pulses hardly feel."""
    return np.array([signal.range or 0.0 for signal in config.signals])


def _bias_bound(sequencer: Sequencer, run: Run) -> float:
    """About the most bias in rad, if all errors added up and no noise scrambled them."""
    config, controls = sequencer.config, sequencer.controls
    shifts = sum(reach for _, reach in _strong_fields(config))
    # A flip errs by the angle 2δ / Ω, the analysis pulse by half of that.
    errors = shifts * controls.flips.lengths * 2 / np.pi * (run.timing.counts + 0.5)
    in_gate = shifts * config.platform.gate_time * 1e9 * detuned.gate_is_followed(controls)
    return float(np.sum(errors**2) + np.sum(in_gate) ** 2) / 2


def _bias(sequencer: Sequencer, run: Run, draws: int, with_gate: bool) -> float:
    """The largest error of the phase in rad, less what the finite number of draws could feign."""
    config = sequencer.config
    amplitudes = (2 * _spread(_SIGNAL_POINTS, len(config.signals)) - 1) * _signal_ranges(config)
    signals = np.repeat(amplitudes @ config.signal_coupling / 1e9, draws, axis=0)
    noise = np.tile(noise_draws(config, draws, run.time * 1e9), (_SIGNAL_POINTS, 1))
    fields = _Fields(config, run.window_start, noise, signals)

    state = None
    if with_gate:
        state = detuned.after_gate(sequencer.preparation, fields.shifts(run.begin))
    opposite = sequencer.run(-run.vertex, run.time, run.cycles)
    near, far = (_fringe(sequencer, played, fields, state) for played in (run, opposite))
    # Half of the shots play -k at -θ, which is the complex conjugate fringe.
    fringes = ((near + far.conj()) / 2).reshape(_SIGNAL_POINTS, draws)
    mean = fringes.mean(axis=1)
    across = (fringes * np.exp(-1j * np.angle(mean))[:, None]).imag
    doubt = across.std(axis=1, ddof=1) / math.sqrt(draws) / (np.abs(mean) + _TINY)
    return float(np.max(np.abs(np.angle(mean)) - _SURE * doubt))


class _Fields:
    """Draws (draws, n) of the noise and the signals in rad/ns. In lock-in the signals oscillate."""

    def __init__(self, config: Config, origin: float, noise: Floats, signals: Floats) -> None:
        self._omega, self._origin = 2 * math.pi * (config.frequency or 0.0) / 1e9, origin
        self._steady = noise if self._omega else noise + signals
        self._peak = signals

    def shifts(self, times: Floats) -> Floats:
        """(draws, n) when each qubit is at its own time (n,)."""
        return np.asarray(self._steady + self._peak * np.sin(self._omega * (times - self._origin)))

    def phases(self, times: Floats) -> Floats:
        """The integral of `shifts`, up to a constant."""
        times = times - self._origin
        swing = -np.cos(self._omega * times) / self._omega if self._omega else 0.0
        return np.asarray(self._steady * times + self._peak * swing)


def _fringe(sequencer: Sequencer, run: Run, fields: _Fields, state: Complexes | None) -> Complexes:
    """(draws,) C exp(iφ) as the pulses really make it, over what perfect pulses would make.

    The measured parity is traced back through the run to the prepared `state`, or a GHZ state.
    """
    controls, phase = sequencer.controls, sequencer.preparation.phase
    *_, flips, ends = run.filter.parts
    now = ends.times[:, 0]
    shifts, reached = fields.shifts(now), fields.phases(now)
    readout = detuned.along_z(shifts)
    vectors = detuned.before_pulse(readout, controls, controls.analyses, np.pi / 2, shifts)
    # Qubit 0's pulse sets θ. The part of the parity that goes as exp(iθ) has only its X + iY.
    vectors = vectors.astype(complex)
    x, y, _ = vectors[:, :, 0]
    vectors[:, :, 0] = np.outer([1, 1j, 0], x - 1j * y)
    # With perfect pulses every vector stays in the plane, where x + iy says all about it.
    perfect = np.full(shifts.shape, 1j)

    for index in reversed(range(flips.times.shape[1])):
        played = index < run.timing.counts
        now = np.where(played, flips.times[:, index], now)
        gathered, reached = reached - fields.phases(now), fields.phases(now)
        vectors = detuned.before_precession(vectors, gathered)
        perfect = perfect * np.exp(1j * gathered)
        axis = 1j ** sequencer.flip_axes[index % len(sequencer.flip_axes)]
        turned = detuned.before_pulse(
            vectors, controls, controls.flips, np.pi * axis, fields.shifts(now)
        )
        vectors = np.where(played, turned, vectors)
        perfect = np.where(played, axis**2 * perfect.conj(), perfect)

    gathered = reached - fields.phases(run.begin)
    vectors = detuned.before_precession(vectors, gathered)
    real = (
        detuned.parity_in_ghz(vectors, phase)
        if state is None
        else detuned.parity_in(state, vectors)
    )
    ideal = np.exp(-1j * phase) * (perfect * np.exp(1j * gathered)).prod(axis=1)
    return np.asarray(real / ideal)


def noise_draws(config: Config, draws: int, span: float) -> Floats:
    """(draws, n) each qubit's shift in rad/ns from the stated noise, as a mean over `span` ns."""
    n, noises = config.qubits, config.noises
    lines = sorted({frequency for noise in noises for frequency, _ in noise.hum})
    local = n if config.platform.dephasing_time else 0
    uniform = _spread(draws, len(noises) + len(lines) + local)
    normal = ndtri(uniform) / np.std(ndtri(uniform), axis=0)

    shifts = np.zeros((draws, n))
    for index, noise in enumerate(noises):
        rms = noise.std or 0.0
        if noise.correlation_time:
            x = span / 1e9 / noise.correlation_time
            rms *= math.sqrt(2 * wander(x)) / x
        amplitude = noise.mean + rms * normal[:, index]
        for frequency, peak in noise.hum:
            mains = 2 * np.pi * uniform[:, len(noises) + lines.index(frequency)]
            amplitude = amplitude + peak * np.sinc(frequency * span / 1e9) * np.sin(mains)
        shifts += np.outer(amplitude, noise.coupling)
    if times := config.platform.dephasing_time:  # exp(-(t / T2*)²) is an rms shift of √2 / T2*
        shifts += normal[:, -n:] * math.sqrt(2) / np.array(times)
    return shifts / 1e9


def _spread(count: int, columns: int) -> Floats:
    """(count, columns) numbers that cover (0, 1) evenly in each column: a Latin hypercube.

    They are the same at every call, so that a config always gets the same plan.
    """
    even = (np.arange(count)[:, None] + np.full(columns, 0.5)) / count
    return np.random.default_rng(0).permuted(even, axis=0)
