"""What the estimator knows: a list of fringes, each with a phase that is linear in the signals."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dfs_pulses.arrays import Bools, Floats, Ints

UNWRAPPED_PHASE = 0.75 * np.pi  # up to ± this, one fringe fixes a phase with room to spare
_ROUNDING = 1e-6  # of a combination's length: what may lie outside the span by rounding alone
_LEAST_IMPORTANCE = 1e-3  # that of a check, on which no estimate rests
_LEAST_WEIGHT = 1e-24  # of the largest, so that a fringe without contrast cannot divide by zero


@dataclass(frozen=True)
class Probes:
    """A probe is one fringe at one analysis phase. Columns are (probes,), sorted by `fringe`.

    The mean parity is C cos(φ + `theta`). A `sign` of -1 says that -k is played at -θ, which is the
    same fringe. A setting plays one probe for each of its groups.
    """

    fringe: Ints
    theta: Floats
    sign: Ints


@dataclass(frozen=True)
class Ladder:
    """The `fringes` (rungs, groups) of one vertex by rising time, with the source on or off.

    The groups of a rung are measured in the same shots. `rate` is the ladder's share of all shots.
    """

    fringes: Ints
    rate: float


@dataclass(frozen=True)
class Model:
    """F fringes measure s signals. L of them are `longest`: one for each group of each vertex.

    Attributes:
        probes: the analysis phases of every fringe.
        ladders: those of the vertices, and then those of the checks.
        names: (F,) for messages.
        time: (F,) the sensing time, in seconds.
        slopes: (F, s) the signals' amplitudes α add slopes @ α to the phases.
        longest, checks: the fringes at the longest time that feel the signals, or test the model.
        reference: (F,) the fringe whose phase is subtracted from this one's, or -1 for none.
        detectors: (F, most) the detectors whose readings make up each parity, filled up with -1.
        contrast: (F,) as predicted or calibrated.
        intact_contrast: (F,) what each fringe shows unless something unforeseen acts on it.
        quiet_contrast: (F,) what it would show without noise and hum; infinite if not known.
        open_to_hum: (F,) whether hum of the listed shapes could invert it, for all that is known.
        fragile: (F,) whether the stated hum is strong enough to invert it.
        reach: (L,) the largest phase that the ranges allow.
        scale: (s,) the amplitudes that give phases of order one.
        span: (s, r) orthonormal columns. The fringes fix β (r,), where α = scale · span @ β.
    """

    probes: Probes
    ladders: tuple[Ladder, ...]
    names: tuple[str, ...]
    time: Floats
    slopes: Floats
    longest: Ints
    checks: Ints
    reference: Ints
    detectors: Ints
    contrast: Floats
    intact_contrast: Floats
    quiet_contrast: Floats
    open_to_hum: Bools
    fragile: Bools
    reach: Floats
    scale: Floats
    span: Floats

    @cached_property
    def first_probe(self) -> Ints:
        """(F,) the number of each fringe's first probe."""
        return np.flatnonzero(np.diff(self.probes.fringe, prepend=-1))

    @cached_property
    def probe_count(self) -> Ints:
        """(F,) how many analysis phases each fringe has."""
        return np.bincount(self.probes.fringe)

    @cached_property
    def signal_ladders(self) -> tuple[Ladder, ...]:
        """Those that end in the `longest` fringes."""
        return tuple(ladder for ladder in self.ladders if ladder.fringes[-1, 0] in self.longest)

    @cached_property
    def rungs(self) -> list[Ints]:
        """For each of the `longest`, the fringes of the same group and vertex by rising time."""
        return [column for ladder in self.signal_ladders for column in ladder.fringes.T]

    @cached_property
    def top(self) -> Ints:
        """(F,) the same group's fringe at the longest time."""
        return np.concatenate([np.tile(x.fringes[-1], len(x.fringes)) for x in self.ladders])

    @cached_property
    def time_share(self) -> Floats:
        """(F,) each fringe's sensing time, and so its phase, over that of its `top`."""
        return np.asarray(self.time / self.time[self.top])

    @cached_property
    def rate(self) -> Floats:
        """(F,) the share of all shots that each fringe's ladder has."""
        return np.concatenate([np.full(x.fringes.size, x.rate) for x in self.ladders])

    @cached_property
    def lever(self) -> Floats:
        """(F, s) the slopes with which a single shot counts.

        A fringe and its reference have equally many shots, and only their difference counts. So
        each has half the slopes, and the reference has them with the opposite sign.
        """
        lever, paired = self.slopes.copy(), self.reference >= 0
        lever[paired] /= 2
        lever[self.reference[paired]] = -lever[paired]
        return lever

    @cached_property
    def importance(self) -> Floats:
        """(F,) in proportion to how much of the estimates rests on each fringe's ladder."""
        covariance, lever = (
            self.covariance(self.phase_information(self.contrast)),
            self.lever[self.top],
        )
        leverage = np.einsum("fi,ij,fj->f", lever, covariance, lever) * self.contrast[self.top] ** 2
        return np.asarray(leverage / leverage.max() + _LEAST_IMPORTANCE)

    @cached_property
    def basis(self) -> Floats:
        """(s, r) the amplitudes are basis @ β."""
        return np.asarray(self.scale[:, None] * self.span)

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

    def phase_information(self, contrast: Floats) -> Floats:
        """(L,) what a shot of the campaign tells of each phase, at this `contrast` (F,)."""
        own = np.append(self.rate * contrast**2 + 1e-300, np.inf)
        return np.asarray(1 / (1 / own[self.longest] + 1 / own[self.reference[self.longest]]))

    def response(self, weights: Floats) -> Floats:
        """(s, L) how the amplitudes move with each phase, in a fit with these `weights` (L,)."""
        roots = np.sqrt(np.maximum(weights, _LEAST_WEIGHT * weights.max()))
        inverse = np.linalg.pinv(self.slopes[self.longest] @ self.basis * roots[:, None], rcond=0)
        return np.asarray(self.basis @ inverse * roots)

    def covariance(self, weights: Floats) -> Floats:
        """(s, s) from the inverse variances `weights` (L,) of the phases."""
        response = self.response(weights)
        return np.asarray(
            response / np.maximum(weights, _LEAST_WEIGHT * weights.max()) @ response.T
        )
