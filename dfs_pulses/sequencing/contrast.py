"""The parity contrast to expect from a run, and the number of flip cycles that maximises it.

"The predicted contrast" in docs/platforms.md gives the formula for each loss.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy.special import j0

from dfs_pulses.arrays import Floats, Ints
from dfs_pulses.config import Config
from dfs_pulses.config.model import Noise
from dfs_pulses.config.schema import MAX_CYCLES
from dfs_pulses.sequencing.filter_function import FilterFunction
from dfs_pulses.sequencing.pulse_fields import PulseLoss
from dfs_pulses.sequencing.schedule import Run, Sequencer

FIRST_ZERO = 2.404825557695773  # rad: the phase amplitude from which J₀ is negative
_TINY = 1e-300  # stands for a factor of zero, whose logarithm is to stay finite
_LEAST_GAIN = 1e-4  # of log contrast, for which more flips are worth playing
_SMALL_LOSS = 0.1  # with more log contrast lost, still faster flips may yet outrun the noise
_OF_THE_PLATFORM = "gate error", "pulse errors", "T2", "T2*"
_CYCLE_COUNTS = [2**power for power in range(MAX_CYCLES.bit_length())]


@dataclass(frozen=True)
class Prediction:
    """What is left of a run's parity contrast.

    Attributes:
        losses: the log contrast that each cause takes. The causes are "gate error",
            "pulse errors", "T2", "T2*", "noise", "hum", "uncertain couplings" and
            "fields during pulses".
        inverted: the hum turns the fringe upside down.
        swing: the largest phase amplitude that a line causes, in rad.
        stray_swing: the rms of what errors of positions and sensitivities add to that.
    """

    losses: dict[str, float]
    inverted: bool = False
    swing: float = 0.0
    stray_swing: float = 0.0

    @property
    def fragile(self) -> bool:
        """Whether some hum line is past the first zero of J₀, where its size matters greatly."""
        return self.could_invert(0)

    def could_invert(self, sigmas: float) -> bool:
        """Whether the stated hum is past that zero in a lab that is off by so many sigmas."""
        return self.swing + sigmas * self.stray_swing > FIRST_ZERO

    @property
    def quiet_contrast(self) -> float:
        """What the qubits and their pulses leave, in a lab without any noise or hum."""
        return math.exp(-sum(self.losses[cause] for cause in _OF_THE_PLATFORM))

    @property
    def intact_contrast(self) -> float:
        """In a lab where no hum strays in. `contrast` is a mean over labs, inverted ones too."""
        return min(self.quiet_contrast, self.contrast * math.sqrt(1 + self.stray_swing**2 / 2))

    @property
    def log_contrast(self) -> float:
        """The logarithm of `contrast`, which stays finite where that underflows."""
        return -sum(self.losses.values())

    @property
    def contrast(self) -> float:
        """The fringe's magnitude, from 0 to 1."""
        return math.exp(self.log_contrast)


def predict(sequencer: Sequencer, run: Run) -> Prediction:
    """The contrast of a run, from the config's figures. A measured `contrast` plays no part."""
    return _losses_of(sequencer).predict(run)


def ceiling(sequencer: Sequencer, time: float) -> float:
    """A log contrast that no run with a window of `time` seconds exceeds.

    It is that of the fewest flips, with no wait after the window and no noise at all.
    """
    losses, config = _losses_of(sequencer), sequencer.config
    plain = sequencer.run(np.ones(config.qubits), time)
    periods = round(plain.time * config.frequency) if config.frequency else 1
    fewest_flips = np.full(config.qubits, 2 * periods - 1)
    window_end = np.full(config.qubits, plain.window_start + int(plain.time * 1e9))
    return -(losses.gate + losses.pulse_errors(fewest_flips) + losses.dephasing(window_end))


def best_run(sequencer: Sequencer, k: Floats, time: float) -> tuple[Run, Prediction]:
    """The run of k (n,) over `time` seconds, and its prediction.

    Unless the config fixes the cycles, they are the power of two that keeps the most contrast.
    """
    config = sequencer.config
    if config.cycles or config.frequency:
        run = sequencer.run(k, time, config.cycles or 1)
    elif any(noise.hum for noise in config.noises):
        run = _best_against_hum(sequencer, k, time)
    elif any(noise.correlation_time for noise in config.noises):
        run = _best_against_slow_noise(sequencer, k, time)
    else:
        run = sequencer.run(k, time)
    return run, predict(sequencer, run)


def _best_against_slow_noise(sequencer: Sequencer, k: Floats, time: float) -> Run:
    """Double the cycles while that pays."""
    losses = _losses_of(sequencer)
    best, least = sequencer.run(k, time), math.inf
    for cycles in _CYCLE_COUNTS:
        run = sequencer.run(k, time, cycles) if cycles > 1 else best
        if (loss := losses.in_window(run)) < least - _LEAST_GAIN:
            best, least = run, loss
        elif least < _SMALL_LOSS:
            break
    return best


def _best_against_hum(sequencer: Sequencer, k: Floats, time: float) -> Run:
    """Try every power of two, since flips in step with a line let in more than fewer would.

    Half of the shots play -k with the same cycles, so both signs are judged. A run within J₀'s
    first lobe beats any beyond it, whose contrast a small change of the hum would wipe out.
    """
    losses = _losses_of(sequencer)
    window_end = np.full(len(k), sequencer.preparation.end + int(time * 1e9))
    best, best_is_fragile, least = None, True, math.inf
    for cycles in _CYCLE_COUNTS:
        runs = [sequencer.run(sign * k, time, cycles) for sign in (1, -1)]
        predictions = [losses.predict(run) for run in runs]
        fragile = any(prediction.fragile for prediction in predictions)
        loss = math.log(2) - float(np.logaddexp.reduce([p.log_contrast for p in predictions]))
        if best is None or (fragile, loss + _LEAST_GAIN) < (best_is_fragile, least):
            best, best_is_fragile, least = runs[0], fragile, loss
        # More cycles cost more pulse errors, so from here on even a perfect filter could not win.
        floor = min(losses.gate + losses.pulse_errors(run.timing.counts) for run in runs)
        if not best_is_fragile and floor + losses.dephasing(window_end) > least - _LEAST_GAIN:
            break
    assert best is not None
    return best


@dataclass(frozen=True)
class _Source:
    """A noise source in the filter function's units.

    Attributes:
        coupling, doubt: (n,) each qubit's shift in rad/ns for one unit, and that shift's error.
        std: the rms amplitude, or 0.
        tau: the correlation time in ns, or None.
        hum: the peak amplitude at each angular frequency in rad/ns.
    """

    coupling: Floats
    doubt: Floats
    std: float
    tau: float | None
    hum: dict[float, float]


class _Losses:
    """Each loss of log contrast. What all runs of a sequencer share is worked out once."""

    def __init__(self, sequencer: Sequencer) -> None:
        config, controls = sequencer.config, sequencer.controls
        platform, preparation = config.platform, sequencer.preparation
        self._sequencer, self._preparation = sequencer, preparation
        self._sources = [_source(config, noise) for noise in config.noises]
        self._uncertain = [source for source in self._sources if source.doubt.any()]
        self._lines: dict[float, Floats] = {}  # each qubit's peak shift, by frequency
        for source in self._sources:
            for omega, amplitude in source.hum.items():
                self._lines[omega] = self._lines.get(omega, 0) + amplitude * source.coupling
        never = (math.inf,) * config.qubits
        self._t2_rates = 1e-9 / np.array(platform.coherence_time or never)
        self._t2_star_rates = 1e-9 / np.array(platform.dephasing_time or never)

        # A gate that turns by η too much leaves its qubit flipped with the chance sin²(η / 2).
        self.gate = -(config.qubits - 1) * math.log1p(-platform.gate_error)
        self.gate -= sum(2 * math.log(math.cos(eta / 2)) for eta in preparation.angle_errors)

        # A relative area error ε costs (πε)² / 8 for each quarter turn. That is a mean over each
        # qubit's own phase, which the noise scrambles.
        rotations = [controls.rotation(qubit) for qubit in range(config.qubits)]
        errors = np.hypot(platform.pulse_error, [rotation.area_error for rotation in rotations])
        self._per_quarter = (math.pi * errors) ** 2 / 8
        self._other_quarters = np.ones(config.qubits)  # the analysis pulse
        for pulse in preparation.pulses:
            if pulse.qubit is not None:
                self._other_quarters[pulse.qubit] += pulse.length / rotations[pulse.qubit].length

        self._in_gates = self._of_targets(preparation.targets) if preparation.targets else 0.0

    @cached_property
    def _in_pulses(self) -> PulseLoss:
        return PulseLoss(self._sequencer)

    def predict(self, run: Run) -> Prediction:
        """All losses of a run."""
        # All sources of one frequency share the mains' phase, so their swings add up first.
        swings = [abs(peak @ run.filter.oscillating(omega)) for omega, peak in self._lines.items()]
        factors = [float(j0(swing)) for swing in swings]
        losses = {
            "gate error": self.gate,
            "pulse errors": self.pulse_errors(run.timing.counts),
            "T2": self.dephasing(run.timing.analysis),
            "T2*": float(run.filter.steady**2 @ self._t2_star_rates**2),
            "noise": self._noise(run.filter),
            "hum": sum((-math.log(abs(factor) + _TINY) for factor in factors), 0.0),
            "uncertain couplings": sum(self._uncertain_couplings(run.filter), 0.0),
            "fields during pulses": self._in_gates + self._in_pulses(run.timing.counts),
        }
        return Prediction(
            losses,
            inverted=sum(factor < 0 for factor in factors) % 2 == 1,
            swing=float(max(swings, default=0.0)),
            stray_swing=math.sqrt(sum(_stray_squared(x, run.filter) for x in self._uncertain)),
        )

    def in_window(self, run: Run) -> float:
        """What cycles trade against each other: slow noise after the preparation, and flips."""
        *_, flips, ends = run.filter.parts
        entry = replace(ends, times=run.begin[:, None])
        return (
            self.gate
            + self.pulse_errors(run.timing.counts)
            + self.dephasing(run.timing.analysis)
            + self._noise(FilterFunction((entry, flips, ends)))
        )

    def pulse_errors(self, flips: Ints) -> float:
        """From the scatter of the pulses' areas, if each qubit has this many flips (n,)."""
        return float((2 * flips + self._other_quarters) @ self._per_quarter)

    def dephasing(self, until: Ints) -> float:
        """From T2, which no flip undoes, if each qubit is analysed at this time (n,) in ns."""
        return float((until - self._preparation.entered) @ self._t2_rates)

    def _noise(self, signs: FilterFunction) -> float:
        """A Gaussian phase costs half its variance."""
        stated = (source for source in self._sources if source.std)
        return sum(signs.shared_variance(s.coupling * s.std, s.tau) for s in stated) / 2

    def _uncertain_couplings(self, signs: FilterFunction) -> Iterator[float]:
        """For each source, from a leak that errors of positions and sensitivities would open.

        If the phase's variance is v on average over such labs, their mean contrast is 1 / √(1 + v).
        """
        for source in self._uncertain:
            variance = source.doubt**2 @ (source.std**2 * signs.own_variances(source.tau))
            yield math.log1p(variance + _stray_squared(source, signs) / 2) / 2

    def _of_targets(self, targets: FilterFunction) -> float:
        """From moving fields that turn the target of a dipolar gate, in spite of its echo."""
        mean_cosine = np.ones(len(self._per_quarter))
        for source in self._sources:
            variances = (source.coupling * source.std) ** 2 * targets.own_variances(source.tau)
            mean_cosine *= np.exp(-variances / 2)
        for omega, peak in self._lines.items():
            mean_cosine *= j0(np.abs(peak * targets.oscillating(omega)))
        return float(np.sum(-np.log((1 + mean_cosine) / 2)))


def _stray_squared(source: _Source, signs: FilterFunction) -> float:
    """The mean square of the phase amplitude that a source's hum gets from uncertain couplings."""
    swings = (peak * source.doubt * signs.oscillating(omega) for omega, peak in source.hum.items())
    return float(sum(np.sum(np.abs(swing) ** 2) for swing in swings))


@lru_cache(maxsize=4)
def _losses_of(sequencer: Sequencer) -> _Losses:
    return _Losses(sequencer)


def _source(config: Config, noise: Noise) -> _Source:
    return _Source(
        coupling=np.array(noise.coupling) / 1e9,
        doubt=_coupling_error(config, noise) / 1e9,
        std=noise.std or 0.0,
        tau=noise.correlation_time * 1e9 if noise.correlation_time else None,
        hum={2 * math.pi * frequency / 1e9: amplitude for frequency, amplitude in noise.hum},
    )


def _coupling_error(config: Config, noise: Noise) -> Floats:
    """(n,) one standard deviation of the coupling, from `sensitivity_std` and `position_std`."""
    variance = (np.array(noise.coupling) * (config.platform.sensitivity_std or 0.0)) ** 2
    if config.positions and config.position_std and (noise.std or noise.hum):
        positions, errors = np.array(config.positions), np.array(config.position_std)
        for move in (errors * axis for axis in np.eye(3)):
            ahead, behind = (noise.coupling_near(positions + side * move) for side in (1, -1))
            variance = variance + ((ahead - behind) / 2) ** 2
    return np.asarray(np.sqrt(variance))
