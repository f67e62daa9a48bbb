"""What the estimator knows about the settings: which phase each of them measures."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dfs_pulses.arrays import Bools, Floats, Ints
from dfs_pulses.estimation.settings import Settings

UNWRAPPED_PHASE = 0.75 * np.pi  # up to ± this, one fringe fixes a phase with room to spare
# Of the information, with a chopped source: each phase is a difference of two from half the shots.
CHOPPED_SHARE = 1 / 4
_ROUNDING = 1e-6  # of a combination's length: what may lie outside the span by rounding alone
_LEAST_WEIGHT = 1e-24  # of the largest, so that a vertex without contrast cannot divide by zero


@dataclass(frozen=True)
class Ladder:
    """The fringes of one vertex with the source on, or off, by rising sensing time.

    `rate` is the ladder's share of all shots.
    """

    vertex: int
    source: bool
    check: bool
    fringes: Ints
    rate: float

    @property
    def top(self) -> int:
        """The fringe with the longest sensing time."""
        return int(self.fringes[-1])


@dataclass(frozen=True)
class Model:
    """F fringes measure s signals with amplitudes α, through V vertices and perhaps some checks.

    The vertices may fix only r combinations of the signals. So the estimator works on a `point`,
    whose first r entries β give α = scale · (span @ β). With a chopped source, each fringe with
    the source off adds one entry: the steady phase that it shares with its partner.

    Attributes:
        settings: the table of settings.
        slopes: (F, s) the phase of fringe f is slopes[f] · α; zero with the source off.
        contrast: (F,) as predicted or calibrated.
        intact_contrast: (F,) what each fringe shows unless something unforeseen acts on it.
        quiet_contrast: (F,) what it would show without noise and hum; infinite if not known.
        fragile: (F,) whether the stated hum is strong enough to invert the fringe.
        open_to_hum: (F,) whether hum of the listed shapes could invert it, for all that is known.
        rates: (V + checks,) each vertex's share of all shots.
        reach: (V,) the largest phase that the ranges allow at each vertex's longest time.
        scale: (s,) the amplitudes that give phases of order one.
        span: (s, r) with orthonormal columns.
    """

    settings: Settings
    slopes: Floats
    contrast: Floats
    intact_contrast: Floats
    quiet_contrast: Floats
    fragile: Bools
    open_to_hum: Bools
    rates: Floats
    reach: Floats
    scale: Floats
    span: Floats

    @cached_property
    def first_setting(self) -> Ints:
        """(F,) the number of each fringe's first setting."""
        return np.flatnonzero(np.diff(self.settings.fringe, prepend=-1))

    @cached_property
    def phases(self) -> Ints:
        """(F,) how many analysis phases each fringe has."""
        return np.bincount(self.settings.fringe)

    @cached_property
    def vertex(self) -> Ints:
        """(F,) each fringe's vertex."""
        return self.settings.vertex[self.first_setting]

    @cached_property
    def time(self) -> Floats:
        """(F,) each fringe's sensing time, in seconds."""
        return self.settings.time[self.first_setting]

    @cached_property
    def source(self) -> Bools:
        """(F,) whether the source is on."""
        return self.settings.source[self.first_setting]

    @cached_property
    def check(self) -> Bools:
        """(F,) whether the fringe belongs to a check."""
        return self.settings.check[self.first_setting]

    @property
    def chopped(self) -> bool:
        return not self.source.all()

    @cached_property
    def ladders(self) -> tuple[Ladder, ...]:
        """In the order of the fringes. A chopped vertex has two, which share its shots evenly."""
        states = (True, False) if self.chopped else (True,)
        ladders = []
        for vertex, rate in enumerate(self.rates.tolist()):
            for source in states:
                fringes = np.flatnonzero((self.vertex == vertex) & (self.source == source))
                check = bool(self.check[fringes[0]])
                ladders.append(Ladder(vertex, source, check, fringes, rate / len(states)))
        return tuple(ladders)

    @cached_property
    def signal_ladders(self) -> tuple[Ladder, ...]:
        """(V,) those that feel the signals."""
        return tuple(ladder for ladder in self.ladders if ladder.source and not ladder.check)

    @cached_property
    def time_share(self) -> Floats:
        """(F,) each fringe's sensing time, and so its phase, over that of its ladder's top."""
        return np.concatenate([self.time[x.fringes] / self.time[x.top] for x in self.ladders])

    @cached_property
    def longest(self) -> Ints:
        """(V,) each vertex's fringe at the longest time, with the source on."""
        return np.array([ladder.top for ladder in self.signal_ladders])

    @cached_property
    def checks(self) -> Ints:
        """(checks,) each check's fringe with the source on."""
        return np.flatnonzero(self.check & self.source)

    @cached_property
    def partner(self) -> Ints:
        """(F,) the same vertex and time with the source switched; itself if nothing is chopped."""
        partner = np.arange(len(self.source))
        if self.chopped:
            on, off = np.flatnonzero(self.source), np.flatnonzero(~self.source)
            partner[on], partner[off] = off, on
        return partner

    @cached_property
    def references(self) -> Ints:
        """The fringes with the source off whose steady phases are entries of the point."""
        return np.flatnonzero(~self.source & ~self.check)

    @cached_property
    def signal_design(self) -> Floats:
        """(F, r) each fringe's phase per unit of β."""
        return self.slopes @ (self.scale[:, None] * self.span)

    @cached_property
    def design(self) -> Floats:
        """(F, entries) each fringe's phase is design @ point."""
        shared = np.zeros((len(self.source), len(self.references)))
        for column, fringe in enumerate(self.references):
            shared[[fringe, self.partner[fringe]], column] = 1
        return np.hstack([self.signal_design, shared])

    @cached_property
    def basis(self) -> Floats:
        """(s, entries) the amplitudes are basis @ point."""
        return np.pad(self.scale[:, None] * self.span, ((0, 0), (0, len(self.references))))

    @cached_property
    def estimable(self) -> Bools:
        """(s,) whether the data can fix each signal alone."""
        return np.array([self.fixes(row) for row in np.eye(len(self.scale))])

    @cached_property
    def hidden(self) -> Floats:
        """(s,) added to results: NaN for a signal that is not `estimable`, and else zero."""
        return np.where(self.estimable, 0, np.nan)

    def fixes(self, combination: Floats) -> bool:
        """Whether the data can fix this linear combination (s,) of the signals."""
        vector = combination * self.scale
        outside = vector - self.span @ (self.span.T @ vector)
        return bool(np.linalg.norm(outside) <= _ROUNDING * np.linalg.norm(vector))

    def per_fringe(self, values: Floats) -> Floats:
        """Sum the last axis, which runs over settings, within each fringe."""
        return np.add.reduceat(values, self.first_setting, axis=-1)

    def gain(self, weights: Floats) -> Floats:
        """(s, V) how the amplitudes move with each vertex's phase, in a weighted linear fit.

        With `weights` (V,) the phases' inverse variances, gain / weights @ gainᵀ is the covariance.
        """
        roots = np.sqrt(np.maximum(weights, _LEAST_WEIGHT * weights.max()))
        inverse = np.linalg.pinv(self.signal_design[self.longest] * roots[:, None], rcond=0)
        return np.asarray((self.scale[:, None] * self.span) @ inverse * roots)

    def covariance(self, weights: Floats) -> Floats:
        """(s, s) from the inverse variances `weights` (V,) of the vertices' phases."""
        gain = self.gain(weights)
        return np.asarray(gain / np.maximum(weights, _LEAST_WEIGHT * weights.max()) @ gain.T)

    def describe(self, fringe: int) -> str:
        """A fringe's name in messages."""
        kind = "check" if self.check[fringe] else "vertex"
        source = "" if self.source[fringe] else " with the source off"
        return f"{kind} {self.vertex[fringe]} at {self.time[fringe]:.3g} s{source}"
