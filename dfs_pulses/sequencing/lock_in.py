"""The flips for oscillating signals: a decoupling train for each qubit. See docs/lock-in.md."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dfs_pulses.arrays import Complexes, Floats, Ints
from dfs_pulses.config import Config
from dfs_pulses.config.groups import Partition
from dfs_pulses.errors import InputError
from dfs_pulses.sequencing import trains
from dfs_pulses.sequencing.filter_function import FilterFunction, Steps
from dfs_pulses.sequencing.preparation import Preparation, prepare
from dfs_pulses.sequencing.pulses import Controls
from dfs_pulses.sequencing.rounding import round_by_group, round_carrying, weighted_noise
from dfs_pulses.sequencing.run import Timing, flip_steps, sensing_steps

XY8 = (0, 1, 0, 1, 1, 0, 1, 0)  # the axes of successive flips: 0 for x, 1 for y
FEWEST_PERIODS = 2  # a single period cannot reach every k
MOST_PERIODS = 512  # a qubit flips twice in each, and qupulse needs time for every pulse

_WHOLE = 1e-6  # of a period: floating-point noise must not cost a window a whole period
_LONGEST_FLIP = 0.2  # of a period, with its gap; some flips come within a quarter period
_GAP_TICKS = 4  # between two pulses of a qubit; rounding may move each by one and a half
_LEAST_SCALE = 0.3  # a window that reaches less of k than this is not worth playing
_SCALE_MARGINS = (0.001, 0.003, 0.01, 0.03, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6)  # left for the polish
_TRIAL_SIGNS = np.linspace(-1, 1, 81)  # the k that a scale is tried on


@dataclass(frozen=True)
class _Window:
    """What all runs of one length share.

    Attributes:
        analysis: (n,) the analysis pulses' starts in ns, before rounding moves them.
        around: what the flips of the qubits that play have to fit in with.
        scale: the share of the asked k that is played, or 0 if the window is too short.
    """

    analysis: Ints
    around: trains.Surroundings
    scale: float


class LockInFlips:
    """Times the pulses for signals that go as sin(2π f t), with t from the rise of `sync`.

    `SteadyFlips` has these attributes and methods too, and `Sequencer` says what they mean.
    """

    waveform_factor = 2 / math.pi  # the mean of |sin|

    def __init__(self, config: Config, controls: Controls, groups: Partition) -> None:
        assert config.frequency
        frequency = config.frequency
        self._controls, self._frequency = controls, frequency
        self._period, self._omega = 1e9 / frequency, 2 * math.pi * frequency / 1e9
        self._noise = weighted_noise(config)
        self._windows: dict[int, _Window] = {}
        self._check_pulses()
        self._check_length(config.sensing_time)
        self.preparation, self._origin = self._align(config, groups)
        self.shortest_time = self.echo_time = self._fewest_periods(config) / frequency

    def allowed_time(self, time: float) -> float:
        """The whole periods within `time` seconds, up to the most that can be played."""
        return min(self._periods(time), MOST_PERIODS) / self._frequency

    def place(self, k: Floats, time: float, cycles: int) -> tuple[Timing, Complexes]:
        """The pulses for k (n,) over `time` seconds, and their couplings to sine and cosine."""
        self._check_length(time)
        periods = self._periods(time)
        window = self._window(periods)
        full_coupling = 4 * periods  # ∫ |sin x| dx

        playing = self.preparation.playing
        firsts, sets = window.around.distinct(k[playing])
        wanted = window.scale * full_coupling * k[playing][firsts]
        solved = trains.solve(window.around[firsts], periods, wanted) if window.scale else None
        if solved is None:
            raise self._no_train(periods)
        centres, counts = np.zeros((len(k), solved[0].shape[1])), np.zeros(len(k), dtype=int)
        centres[playing], counts[playing] = solved[0][sets], solved[1][sets]

        timing = self._on_grid(self._origin + centres / self._omega, counts, window)
        signs = FilterFunction((*self.preparation.steps, *sensing_steps(self._controls, timing)))
        return timing, signs.oscillating(self._omega, self._origin) * self._omega / full_coupling

    def _periods(self, time: float) -> int:
        return math.floor(time * self._frequency + _WHOLE)

    def _align(self, config: Config, groups: Partition) -> tuple[Preparation, float]:
        """The preparation, delayed for the window to open on a whole period, and that moment."""
        controls, period = self._controls, self._period
        early = prepare(controls, groups, period=period)
        begin = float(early.begin[early.playing].mean())
        lead_in = self._lead_in(config, early)
        sync = controls.platform.delays.get("sync", 0.0) * 1e9
        origin = sync + math.ceil((begin + lead_in - sync) / period) * period
        wait = math.floor((origin - lead_in - begin) / controls.grid) * controls.grid
        return prepare(controls, groups, max(wait, 0), period), origin

    def _lead_in(self, config: Config, preparation: Preparation) -> float:
        """The ns for which the qubits sense before the window, and again after it.

        What they sense of the signal then must be made up for, and so takes from the reach of k.
        Whole periods take nothing, but cost time and coherence. The cheaper of the two is used.
        """
        controls, begin = self._controls, preparation.begin
        settled = preparation.end + controls.pause
        room_at_end = begin + controls.analyses.sensing
        clear = np.maximum(settled, room_at_end) + self._flip_gap()
        shortest = float(clear[preparation.playing].max() - begin[preparation.playing].mean())
        padding = -shortest % self._period

        # Each cost is a relative rise of the error per √Hz.
        short_cost = (1 - math.cos(self._omega * shortest)) / 2 / self._periods(config.sensing_time)
        times = config.platform.coherence_time or (math.inf,) * config.qubits
        rates = (1 / (times[qubit] * 1e9) for group in preparation.groups for qubit in group)
        dephasing = sum(rates) / len(preparation.groups)
        shot = preparation.end + (config.sensing_time + config.platform.detection_time) * 1e9
        padded_cost = 2 * padding * (dephasing + 1 / (2 * shot))
        return shortest + padding if padded_cost < short_cost else shortest

    def _flip_gap(self) -> Ints:
        """(n,) the least ns between the centres of two flips."""
        return self._controls.flips.lengths + _GAP_TICKS * self._controls.grid

    def _fewest_periods(self, config: Config) -> int:
        for periods in range(FEWEST_PERIODS, self._periods(config.sensing_time) + 1):
            if self._window(periods).scale:
                return periods
        raise self._no_train(self._periods(config.sensing_time))

    def _window(self, periods: int) -> _Window:
        if periods not in self._windows:
            # Each qubit stops sensing as long after the window as it began before it.
            grid, tail = self._controls.grid, self._controls.analyses.sensing
            ends = 2 * self._origin + periods * self._period - self.preparation.begin
            analysis = np.round((ends - tail) / grid).astype(int) * grid
            around = self._surroundings(analysis)[np.flatnonzero(self.preparation.playing)]
            self._windows[periods] = _Window(analysis, around, _scale(around, periods))
        return self._windows[periods]

    def _surroundings(self, analysis: Ints) -> trains.Surroundings:
        controls, omega, origin = self._controls, self._omega, self._origin
        ends = (analysis + controls.analyses.sensing)[:, None]
        last_step = Steps(ends, np.ones_like(ends), controls.analyses.ramp)
        others = FilterFunction((*self.preparation.steps, last_step))
        # The flips' sizes add up to -2, and their times count from the origin.
        steady = others.steady + 2 * origin
        # On the grid, the flips can change that exposure only by whole steps. Ask for no more.
        reachable = np.round((steady - 2 * origin) / controls.grid) * controls.grid + 2 * origin
        margin = self._flip_gap() - controls.flips.sensing
        return trains.Surroundings(
            coupling=others.oscillating(omega, origin) * omega,
            steady=reachable * omega,
            softening=controls.flips.ramp.softening(omega).real,
            gap=self._flip_gap() * omega,
            earliest=(self.preparation.end + controls.pause + margin - origin) * omega,
            latest=(analysis - margin - origin) * omega,
        )

    def _on_grid(self, centres: Floats, counts: Ints, window: _Window) -> Timing:
        """Round the flips so that the listed noise still cancels in both quadratures.

        Each analysis pulse then moves with its qubit's flips, to keep steady fields out.
        """
        controls, grid, omega = self._controls, self._controls.grid, self._omega
        sizes = flip_steps(counts, centres.shape[1])
        exact = (centres - controls.flips.sensing[:, None]) / grid * (sizes != 0)
        # Flips of one direction share their effects, so their errors are not left to add up.
        rounded = np.empty_like(exact)
        rounded[:, 0::2], rounded[:, 1::2] = (round_carrying(exact[:, i::2]) for i in (0, 1))

        # A late flip turns its own term of the filter function, and that of the analysis pulse.
        flips, last_step = sensing_steps(
            controls, Timing(0, (rounded * grid).astype(int), counts, window.analysis)
        )
        slopes = flips.terms(omega) - sizes * last_step.terms(omega)
        seen = self._noise[:, :, None] * slopes
        both_quadratures = np.concatenate([seen.real, seen.imag])
        rounded = round_by_group(self.preparation.groups, exact, both_quadratures, rounded)

        shifts = np.round((sizes * (rounded - exact)).sum(axis=1)).astype(int)
        starts, analysis = rounded.astype(int) * grid, window.analysis - shifts * grid
        timing = Timing(round(self._origin), starts, counts, analysis)
        return _cleared(controls, timing)

    def _check_pulses(self) -> None:
        controls = self._controls
        for stage in ("prepare", "flip", "analysis"):
            if stage in controls.stages:
                raise InputError(
                    f"sensing.frequency cannot be combined with platform.stages.{stage}: what a "
                    "template of your own senses of an oscillating field is unknown; use the "
                    "built-in stage"
                )
        if controls.platform.attempt_time:
            raise InputError(
                "sensing.frequency cannot be combined with platform.attempt_time: after an unknown "
                "number of attempts, the flips would be out of step with the signal"
            )
        if not controls.platform.simultaneous:
            raise InputError(
                "sensing.frequency cannot be combined with platform.simultaneous = false: the "
                "signal fixes the time of every flip, so a qubit cannot wait for the beam"
            )
        if (needed := int(self._flip_gap().max())) > _LONGEST_FLIP * self._period:
            raise InputError(
                f"sensing.frequency = {self._frequency:g} Hz is too high for flips of "
                f"{controls.flips.lengths.max()} ns on a grid of {controls.grid} ns, which allow "
                f"up to {_LONGEST_FLIP * 1e9 / needed:.3g} Hz; shorten platform.pi_time"
            )

    def _check_length(self, time: float) -> None:
        periods, frequency = self._periods(time), self._frequency
        if periods < FEWEST_PERIODS:
            raise InputError(
                f"a sensing time of {time:.3g} s holds fewer than {FEWEST_PERIODS} periods of "
                f"sensing.frequency = {frequency:g} Hz; make sensing.time at least "
                f"{FEWEST_PERIODS / frequency:.6g} s"
            )
        if periods > MOST_PERIODS:
            raise InputError(
                f"sensing.frequency = {frequency:g} Hz needs {2 * periods} flips of each qubit in "
                f"{time:.3g} s, and the limit is {2 * MOST_PERIODS}; make sensing.time at most "
                f"{MOST_PERIODS / frequency:.6g} s"
            )

    def _no_train(self, periods: int) -> InputError:
        return InputError(
            f"sensing.frequency = {self._frequency:g} Hz: flips within {periods} periods cannot "
            "make up for what the preparation senses of the oscillation; lengthen sensing.time"
        )


def _scale(around: trains.Surroundings, periods: int) -> float:
    """The largest share of k that every qubit can play, whatever its k. It keeps N k = 0."""
    kinds = around.distinct()[0]
    full_coupling = 4 * periods
    highest = min(1.0, trains.strongest(around, periods) / full_coupling)
    for scale in (highest * (1 - margin) for margin in _SCALE_MARGINS):
        if scale >= _LEAST_SCALE and all(
            trains.solve(
                around[np.repeat(kinds, len(signs))],
                periods,
                scale * full_coupling * np.tile(signs, len(kinds)),
            )
            for signs in (_TRIAL_SIGNS[[0, -1]], _TRIAL_SIGNS)  # the ends fail first, and cheaply
        ):
            return scale
    return 0.0


def _cleared(controls: Controls, timing: Timing) -> Timing:
    """The timing, with no analysis pulse moved so far that it would meet its qubit's last flip."""
    last_flips = timing.flips[np.arange(len(timing.counts)), timing.counts - 1]
    clear = last_flips + controls.flips.lengths + controls.grid
    return replace(timing, analysis=np.maximum(timing.analysis, clear))
