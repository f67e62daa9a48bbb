"""What hum does to the estimate if it has one phase in all shots. See docs/trust.md.

Half of the shots play k and half -k. The estimate sees half the difference of their phases, the
*odd* part. The *even* part turns the two fringes opposite ways, which only shrinks their sum, until
it reaches π/2 and inverts it.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from weakref import WeakKeyDictionary

import numpy as np

from dfs_pulses.arrays import Complexes, Floats, Ints
from dfs_pulses.config import Config
from dfs_pulses.estimation.model import Model
from dfs_pulses.experiment.experiment import Experiment
from dfs_pulses.experiment.mains import MAINS, biasing_lines, hum_exposures
from dfs_pulses.forecast.couplings import position_errors
from dfs_pulses.sequencing.contrast.hum import Line
from dfs_pulses.sequencing.schedule import Sequencer

_RARE_SIGMAS = 4  # of the couplings' errors: turns must be counted right even in such a lab
_SAFE_MISS = math.pi / 2  # between two rungs: half of what would miscount, the rest is for chance


@dataclass(frozen=True)
class _Phases:
    """What one line adds to each of F fringes. The phase is Re(exp(-iψ) z) for an unknown ψ.

    Attributes:
        odd, even: (F,) the z of the stated hum.
        strays: (F, qubits) the odd z for one standard deviation of each qubit's coupling.
        of_source: whether the line is pickup from the lock-in signals' source.
    """

    odd: Complexes
    even: Complexes
    strays: Complexes
    of_source: bool

    def loads(self, rows: Ints) -> Floats:
        """(rows, unknowns). Pickup is often in phase with the signals, so its whole peak counts."""
        z = np.column_stack([self.odd[rows], self.strays[rows]])
        return np.hstack([z.real, z.imag]) / (1 if self.of_source else math.sqrt(2))


@dataclass(frozen=True)
class _Lines:
    """All lines that bias a model's fringes."""

    model: Model
    lines: list[_Phases]

    def most(self, fringes: Ints, others: Ints | None = None) -> Floats:
        """The largest phase of each of the `fringes`, or its miss of what `others` let expect."""
        ratio = self.model.time[fringes] / self.model.time[others] if others is not None else 0
        total = np.zeros(len(fringes))
        for line in self.lines:
            z = np.column_stack([line.odd, line.strays]).T
            miss = z[:, fringes] - ratio * z[:, fringes if others is None else others]
            total += np.abs(miss[0]) + _RARE_SIGMAS * np.linalg.norm(miss[1:], axis=0)
        return total

    @cached_property
    def even(self) -> Floats:
        """(F,) the largest even part."""
        return np.asarray(np.sum([np.abs(line.even) for line in self.lines], axis=0))

    @cached_property
    def slips(self) -> Floats:
        """(L,) the error of each longest phase if a rung were inverted, or miscounted the next."""
        model = self.model
        errors = np.pi * (self.even > np.pi / 2)
        if steps := [step for rungs in model.rungs for step in pairwise(rungs)]:
            shorter, longer = np.array(steps).T
            miss = self.most(longer, shorter)
            errors[longer] += 2 * np.pi * np.ceil(miss / (2 * np.pi)) * (miss > _SAFE_MISS)
        return np.array([(errors / model.time_share)[rungs].max() for rungs in model.rungs])

    @cached_property
    def first_rungs(self) -> tuple[Floats, Floats]:
        """(L,) the time share of each ladder's shortest rung, and the most that hum adds to it."""
        first = np.array([rungs[0] for rungs in self.model.rungs])
        return self.model.time_share[first], self.most(first)


@dataclass
class _Known:
    """What has been worked out for an experiment's runs, which no result changes."""

    lines: _Lines | None = None
    mains: dict[float, Floats | Complexes] = field(default_factory=dict)


_KNOWN: WeakKeyDictionary[Sequencer, _Known] = WeakKeyDictionary()


def locked_loads(experiment: Experiment, rows: Ints, phases: Floats) -> dict[str, Floats]:
    """The loads (rows, unknowns) of "locked hum" and "pickup", where the config states such.

    `phases` (L,) is how large the longest fringes' phases are found, or may be.
    """
    if not biasing_lines(experiment.config):
        return {}
    lines, loads = _lines(experiment).lines, dict[str, Floats]()
    for line in lines:
        cause = "pickup" if line.of_source else "locked hum"
        loads[cause] = np.hstack([loads.get(cause, np.zeros((len(rows), 0))), line.loads(rows)])
    if (errors := miscounts(experiment, phases)).any():
        # Any signs may come together, which independent errors of √count times the size cover.
        loads["turns"] = np.eye(len(rows), len(errors)) * errors * np.count_nonzero(errors) ** 0.5
    return loads


def miscounts(experiment: Experiment, phases: Floats) -> Floats:
    """(L,) by how much each of these `phases` (L,) may be off because of a wrong turn, or zero."""
    if not biasing_lines(experiment.config):
        return 0 * phases
    lines, model = _lines(experiment), experiment.model
    ranges = np.array([signal.range or 0.0 for signal in experiment.config.signals])
    share, added = lines.first_rungs
    allowed = np.abs(model.slopes[model.longest]) @ ranges * share + added
    next_turn = 2 * np.pi - np.minimum(np.abs(phases) * share, np.pi)
    return np.asarray(np.maximum(lines.slips, 2 * np.pi / share * (allowed > next_turn)))


def rung_slack(experiment: Experiment) -> Floats:
    """(F,) the most, in rad, by which locked hum makes a fringe miss what the longest one gives."""
    top = experiment.model.top
    if not biasing_lines(experiment.config):
        return np.zeros(len(top))
    return _lines(experiment).most(np.arange(len(top)), top)


def sign_slack(experiment: Experiment) -> Floats:
    """(F,) the most, in rad, that locked hum adds to k and -k alike, as the apparatus might."""
    if not biasing_lines(experiment.config):
        return np.zeros(len(experiment.model.time))
    return _lines(experiment).even


def bearable_hum(
    experiment: Experiment, response: Floats, errors: Floats
) -> dict[float, dict[str, float]]:
    """The peak hum that would shift a signal by its error, if the shots were locked to the mains.

    `response` (s, L) is that of the estimate, and `errors` (s,) are its error bars. The result is
    by frequency in Hz, and by the name of the signal or noise source whose shape and unit the hum
    has. It is for the worst phase. Under `chop`, or in natural units, there is nothing to bear.
    """
    config, model = experiment.config, experiment.model
    if config.chop or not config.signals[0].unit:
        return {}
    names = [source.name for source in (*config.signals, *config.noises)]
    known = _KNOWN.setdefault(experiment.sequencer, _Known()).mains
    if not known:
        couplings = np.vstack([config.signal_coupling, config.noise_coupling])
        known |= {x: _exposures(experiment, x, model.longest)[0] @ couplings.T for x in MAINS}
    bearable = {}
    for hertz, phases in known.items():
        shifts = (np.abs(response @ phases) / errors[:, None])[model.estimable]
        peaks = 1 / np.maximum(shifts.max(axis=0, initial=0), 1e-300)
        bearable[hertz] = dict(zip(names, peaks.tolist(), strict=True))
    return bearable


def _lines(experiment: Experiment) -> _Lines:
    known, config = _KNOWN.setdefault(experiment.sequencer, _Known()), experiment.config
    if known.lines is None:
        fringes, lines = np.arange(len(experiment.model.time)), []
        for line in biasing_lines(config):
            odd, even = _exposures(experiment, line.frequency, fringes)
            shifts, doubts = _shifts(config, line)
            lines.append(_Phases(odd @ shifts, even @ shifts, odd * doubts, line.of_source))
        known.lines = _Lines(experiment.model, lines)
    return known.lines


def _exposures(experiment: Experiment, hertz: float, fringes: Ints) -> tuple[Complexes, Complexes]:
    """(fringes, qubits) the odd and the even part, in seconds. A lab's own scan plays only +k."""
    groups = [experiment.record.fringes[fringe].group for fringe in fringes]
    other = -1 if (experiment.settings.sign < 0).any() else 1
    pairs = [(experiment.runs[fringe][1], experiment.runs[fringe][other]) for fringe in fringes]
    by_pair = {pair: hum_exposures(pair, hertz) for pair in set(pairs)}
    odd, even = np.stack([by_pair[x][:, g] for x, g in zip(pairs, groups, strict=True)], axis=1)
    return (odd, even) if other < 0 else (even, odd)


def _shifts(config: Config, line: Line) -> tuple[Floats, Floats]:
    """(qubits,) the line's peak shift in rad/s, and its standard deviation among labs."""
    shifts = line.amplitudes @ config.noise_coupling
    variance = (shifts * (config.platform.sensitivity_std or 0.0)) ** 2
    if config.position_std:
        errors, noise = position_errors(config), slice(len(config.signals), None)
        variance = variance + np.sum((line.amplitudes @ errors.terms[:, noise]) ** 2, axis=0)
        shifts = shifts + line.amplitudes @ errors.mean[noise]
    return shifts, np.sqrt(variance)
