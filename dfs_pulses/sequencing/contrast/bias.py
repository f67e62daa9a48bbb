"""Wrong fringes that add to the right one, and so bias its phase.

A field tilts a pulse's axis, which leaves some qubits flipped the wrong way, and a product state
has such branches from the start. Noise usually scrambles their fringes, and only contrast is lost.
See "Fields during pulses" and "The unentangled control" in docs/platforms.md.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from dfs_pulses.arrays import Complexes, Floats
from dfs_pulses.config import Config
from dfs_pulses.config.groups import Group
from dfs_pulses.display import duration
from dfs_pulses.sequencing.contrast import detuned
from dfs_pulses.sequencing.contrast.prediction import ZERO_FACTOR
from dfs_pulses.sequencing.contrast.pulse_fields import DRAWS, FEWEST_DRAWS
from dfs_pulses.sequencing.contrast.sources import NoiseShifts, noise_draws, sources_of, spread
from dfs_pulses.sequencing.schedule import Run, Sequencer

_MOST_PULSES = 500_000  # to follow in the search for a bias, over all draws and signals
_SIGNAL_POINTS = 12  # within the ranges, at which to look for a bias
_NOTABLE_BIAS = 0.02  # rad: the statistical error of 2500 shots at full contrast
_SURE = 3  # standard errors of the draws' mean, by which a bias must stand out
_MOST_UNENTANGLED = 12  # qubits whose fringes are listed; their parity's contrast is 0.0005


class Bias(NamedTuple):
    """The most by which a fringe's `phase` is off within the ranges, in rad, and what to say."""

    phase: float
    warning: str


def biases(sequencer: Sequencer, runs: Sequence[Run]) -> list[Bias]:
    """Each way in which wrong fringes bias the phase of some group in these runs notably."""
    preparations = {run.groups: run for run in runs}.values()
    in_gates = [bias for run in preparations for bias in _of_dipolar_gates(sequencer, run)]
    return _of_pulses(sequencer, runs) + sorted(in_gates)[-1:] + _of_product_states(sequencer, runs)


def _of_product_states(sequencer: Sequencer, runs: Sequence[Run]) -> list[Bias]:
    """The parity of unentangled qubits has a fringe for each choice of signs in Σ ±φ_j."""
    config = sequencer.config
    if config.platform.preparation != "product" or not runs:
        return []
    sources = [source for source in sources_of(config) if source.std]
    wrong, time = max((_other_fringes(sources, x, g), x.time) for x in runs for g in x.groups)
    if (bias := math.asin(min(1.0, wrong))) <= _NOTABLE_BIAS:
        return []
    warning = (
        f"In a window of {duration(time)}, the stated noise does not scramble the other fringes of "
        f"the product state. They can bias the phase by {bias:.2g} rad or more, however many shots "
        "are taken. Use this control to compare contrasts, or with pairs under stronger noise."
    )
    return [Bias(bias, warning)]


def _other_fringes(sources: Sequence[NoiseShifts], run: Run, group: Group) -> float:
    """Their summed size under Gaussian noise, over that of the fringe with all signs alike."""
    if (m := len(group)) > _MOST_UNENTANGLED:
        return math.inf
    signs, qubits = run.filter[group], list(group)

    def variance(weights: Floats) -> float:
        shifts = ((weights * x.coupling[qubits] * x.std, x.tau) for x in sources)
        return sum(signs.shared_variance(*each) for each in shifts)

    alone = np.eye(m)
    covariance = np.array([[variance(a + b) - variance(a - b) for a in alone] for b in alone]) / 4
    patterns = np.array([(1, *rest) for rest in product((1, -1), repeat=m - 1)])
    right, *others = ((patterns @ covariance) * patterns).sum(axis=1)
    return float(np.exp(np.minimum(0, right - np.array(others)) / 2).sum())


def _of_dipolar_gates(sequencer: Sequencer, run: Run) -> list[Bias]:
    """An oscillating signal turns the target of a dipolar gate that is not fitted to its period.

    A turn by ε adds a wrong fringe, which is tan²(ε / 2) times as large as the right one.
    """
    config, targets = sequencer.config, run.preparation.targets
    if not config.frequency or targets is None:
        return []
    exposure = targets.oscillating(2 * math.pi * config.frequency / 1e9, run.window_start).real
    turns = np.abs(config.signal_coupling * exposure / 1e9) * _signal_ranges(config)[:, None]
    wrong = run.preparation.by_group(np.tan(np.minimum(turns.sum(axis=0), np.pi / 2) / 2) ** 2)
    if (bias := math.asin(min(1.0, float(wrong.max())))) <= _NOTABLE_BIAS:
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
    draws = min(DRAWS, max(FEWEST_DRAWS, _MOST_PULSES // pulses))
    bias, run = max(
        ((_bias(sequencer, run, draws, with_gate=True), run) for run in suspects),
        key=lambda b: b[0],
    )
    if bias <= _NOTABLE_BIAS:
        return []

    followed = any(detuned.gate_is_followed(controls, group) for group in run.groups)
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
    followed = [detuned.gate_is_followed(controls, group) for group in run.groups]
    by_group = run.preparation.by_group
    in_gate = by_group(np.asarray(shifts)) * config.platform.gate_time * 1e9 * followed
    return float(np.max(by_group(errors**2) + in_gate**2)) / 2


def _bias(sequencer: Sequencer, run: Run, draws: int, with_gate: bool) -> float:
    """The largest error of the phase in rad, less what the finite number of draws could feign."""
    config = sequencer.config
    amplitudes = (2 * spread(_SIGNAL_POINTS, len(config.signals)) - 1) * _signal_ranges(config)
    signals = np.repeat(amplitudes @ config.signal_coupling / 1e9, draws, axis=0)
    noise = np.tile(noise_draws(config, draws, run.time * 1e9), (_SIGNAL_POINTS, 1))
    fields = _Fields(config, run.window_start, noise, signals)

    at_gate = fields.shifts(run.begin)
    states = {
        group: detuned.after_gate(run.preparation, group, at_gate)
        for group in run.groups
        if with_gate and detuned.gate_is_followed(sequencer.controls, group)
    }
    opposite = sequencer.run(-run.vertex, run.time, run.cycles, run.groups)
    near, far = (_fringes(sequencer, played, fields, states) for played in (run, opposite))
    # Half of the shots play -k at -θ, which is the complex conjugate fringe.
    fringes = ((near + far.conj()) / 2).reshape(-1, draws)
    mean = fringes.mean(axis=1)
    across = (fringes * np.exp(-1j * np.angle(mean))[:, None]).imag
    doubt = across.std(axis=1, ddof=1) / math.sqrt(draws) / (np.abs(mean) + ZERO_FACTOR)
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


def _fringes(
    sequencer: Sequencer, run: Run, fields: _Fields, states: dict[Group, Complexes]
) -> Complexes:
    """(groups, draws) C exp(iφ) as the pulses really make it, over what perfect ones would make.

    Each measured parity is traced back through the run to its group's state, or to a GHZ state.
    """
    controls, firsts = sequencer.controls, [group[0] for group in run.groups]
    *_, flips, ends = run.filter.parts
    now = ends.times[:, 0]
    shifts, reached = fields.shifts(now), fields.phases(now)
    readout = detuned.along_z(shifts)
    vectors = detuned.before_pulse(readout, controls, controls.analyses, np.pi / 2, shifts)
    # A group's first pulse sets θ. The part of the parity that goes as exp(iθ) has only its X + iY.
    vectors = vectors.astype(complex)
    x, y, _ = vectors[:, :, firsts]
    vectors[:, :, firsts] = np.multiply.outer([1, 1j, 0], x - 1j * y)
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
    perfect = perfect * np.exp(1j * gathered)
    ratios = []
    for group, phase in zip(run.groups, run.preparation.phases, strict=True):
        own = vectors[:, :, group]
        if group in states:
            real = detuned.parity_in(states[group], own)
        else:
            real = detuned.parity_in_ghz(own, phase)
        ratios.append(real / (np.exp(-1j * phase) * perfect[:, group].prod(axis=1)))
    return np.array(ratios)
