"""Following signals that wander, by a filter that each parity updates. See docs/tracking.md."""

import copy
import math
from dataclasses import dataclass

import numpy as np

from dfs_pulses.arrays import Bools, Complexes, Floats, Ints
from dfs_pulses.estimation.doubt import Doubt
from dfs_pulses.estimation.estimator import LONGEST_ROUND, Conclusion
from dfs_pulses.estimation.fringes import CLEAR, TINY, Fringes, fit_fringes
from dfs_pulses.estimation.inversion import EVIDENCE_TO_STEER_FOR, undecided
from dfs_pulses.estimation.ladder import Phases
from dfs_pulses.estimation.model import Model
from dfs_pulses.estimation.motion import Belief, Motion
from dfs_pulses.estimation.steady import steady_needs
from dfs_pulses.estimation.steering import Needs
from dfs_pulses.estimation.tally import Outcomes, Tally

_SAFE_STD = 0.7  # rad: a rung is played once its phase is known this well, 4.5 sigmas from a slip
_USABLE_VARIANCE = 1.0  # rad²: a shot whose phase is known less well could pick a wrong turn
_STALE_AIM = 0.3  # rad: a round ends before a phase has moved this far from where θ was aimed
_ROUND_GROWTH = 2.0  # a round brings at most this many times the information that is in hand
_SHORTEST_ROUND = 10  # shots: each round costs an exchange with the instruments
_TESTS = 0.01  # of a ladder's shots, for each rung up to the working one
_WATCH = 0.3  # more for that one, times C⁴, so that a failed gate shows within a few memories
_CONTRAST_PRIOR = 0.15  # how far the contrast may miss its expected value, as a share of it
_BEYOND_REACH = 0.3  # rad: the shortest rung's phase may pass half a turn by this through noise


@dataclass(frozen=True)
class _Trusted:
    """The `belief` and the tally's `sums` when the fringe was last beyond doubt, and when."""

    belief: Belief
    sums: Complexes
    shots: int
    time: float


class TrackingEstimator:
    """An `Estimator` of the signals' present values, with rounds as short as their motion needs.

    `efficiency` (F,) is the share of the information that readout and heralding keep, and
    `shot_duration` the mean length of a shot in seconds.
    """

    def __init__(
        self, model: Model, tally: Tally, efficiency: Floats, motion: Motion, shot_duration: float
    ) -> None:
        self._model, self.tally, self._efficiency, self._motion = model, tally, efficiency, motion
        self._rows = model.slopes @ motion.to_signals  # (F, state): each fringe's phase
        self._diffusion = model.slopes**2 @ motion.diffusion * shot_duration  # rad² a shot
        self._lowest = np.array([rungs[0] for rungs in model.rungs])
        self._is_check = np.isin(np.arange(len(model.time)), model.checks)
        self._belief, self._doubt = Belief(motion), Doubt(len(model.time), len(model.longest))
        self._trusted: _Trusted | None = None
        self._found = False  # whether the fringe has been settled since the search last began
        self._losses: list[range] = []
        self._begin_round()

    def needs(self) -> Needs:
        return self._needs

    def absorb(self, block: Outcomes) -> None:
        self._newest = *self._filter(block), block.time, self._fallback_of_round
        if self.tally.shots >= self.round.stop:
            self._judge_round()
            self._begin_round()

    def logged(self) -> tuple[Floats, Floats]:
        values, covariances = self._signals(*self._newest)
        return values, np.einsum("nss->ns", covariances)

    def conclude(self) -> Conclusion:
        model, belief, longest = self._model, self._belief, self._model.longest
        played = self._played(belief.phases(self._rows)[1])
        now = belief.mean[None], belief.covariance[None], np.array([self.tally.elapsed])
        (value,), (covariance,) = self._signals(*now, self._fallback(played))
        fringes = fit_fringes(self.tally.by_probe, model.probes.fringe)
        is_clear = fringes.significance[longest] > CLEAR
        return Conclusion(
            value=value,
            covariance=covariance,
            ambiguous=self._doubt.is_unsure(played),
            response=model.response(model.phase_information(self._contrast)),
            spare=Phases(fringes.phase[longest], fringes.variance[longest], is_clear),
            tally=self.tally.copy(),
            fringes=fringes,
            foretold=np.where(np.isin(model.top, longest), 0, fringes.phase),
            losses=tuple(self._losses),
        )

    def _fallback(self, played: Bools) -> _Trusted | None:
        """What the error bar rests on while a fringe is in doubt.

        Parities without a fringe would narrow the belief as much as good ones.
        """
        return self._trusted if self._doubt.suspects(played) else None

    def _signals(
        self, means: Floats, covariances: Floats, times: Floats, fallback: _Trusted | None
    ) -> tuple[Floats, Floats]:
        """The amplitudes (n, s) and their covariances (n, s, s), from n beliefs at these times."""
        if fallback is not None:
            covariances = fallback.belief.errors_of(
                means, *self._motion.over(times - fallback.time)
            )
        to_signals = self._motion.to_signals
        values = np.einsum("si,ni->ns", to_signals, means)
        return values, np.einsum("si,nij,tj->nst", to_signals, covariances, to_signals)

    def _filter(self, block: Outcomes) -> tuple[Floats, Floats]:
        """Let time pass and take the parities, shot by shot. Returns the belief after each."""
        belief, probes = self._belief, self._model.probes
        kept, added = self._motion.over(np.diff(block.time, prepend=self.tally.elapsed))
        means, covariances = np.empty_like(kept), np.empty((*kept.shape, kept.shape[1]))
        foretold, parities = np.zeros_like(block.parity), block.parity.copy()
        fringes = probes.fringe[block.probe]
        # The checks hold still, and bypass the filter.
        columns = fringes, block.theta, block.parity * ~self._is_check[fringes]
        for shot, groups in enumerate(zip(*(column.tolist() for column in columns), strict=True)):
            belief.wait(kept[shot], added[shot])
            for group, (fringe, theta, parity) in enumerate(zip(*groups, strict=True)):
                if parity:
                    foretold[shot, group], parities[shot, group] = self._update(
                        fringe, theta, parity
                    )
            means[shot], covariances[shot] = belief.mean, belief.covariance
        # Shots on a lost fringe say nothing about the contrast, or about a drift.
        self.tally.add(block, parities * (self._found or not self._losses), foretold)
        return means, covariances

    def _update(self, fringe: int, theta: float, parity: float) -> tuple[float, float]:
        """Take one group's Λ. Returns the phase that was foretold, and Λ as its error blurs it."""
        belief, row, contrast = self._belief, self._rows[fringe], float(self._contrast[fringe])
        direction = belief.covariance.dot(row)
        variance, phase = float(row.dot(direction)), float(row.dot(belief.mean))
        if variance > _USABLE_VARIANCE and fringe not in self._lowest:
            return phase, 0.0
        # For a Gaussian φ of variance v, the mean of cos(φ + θ) is exp(-v / 2) cos(mean + θ).
        blurred = parity * math.exp(-variance / 2)
        self._doubt.observe(fringe, belief.observe(direction, contrast * blurred, phase + theta))
        return phase, blurred

    def _played(self, stds: Floats) -> Bools:
        """(F,) the rungs up to the longest whose phases are known well enough, or the shortest."""
        played = np.zeros(len(stds), dtype=bool)
        for ladder in self._model.signal_ladders:
            safe = (stds[ladder.fringes] <= _SAFE_STD).all(axis=1)
            played[ladder.fringes[: max(1, safe.sum())]] = True
        return played

    def _judge_round(self) -> None:
        """Note that the fringe is beyond doubt, or begin the search anew if it is lost."""
        shots, (phases, stds) = self.tally.shots, self._belief.phases(self._rows)
        if self._losses and not self._found:
            self._losses[-1] = range(self._losses[-1].start, shots)
        # The shortest rung cannot wrap, so a phase beyond half a turn is on a wrong one.
        if self._doubt.is_lost() or np.abs(phases[self._lowest]).max() > np.pi + _BEYOND_REACH:
            # What is known of steady signals is kept, unless the search fails a second time.
            self._belief.forget(self._motion.of_moving_signals | (not self._found))
            self._doubt.start_over()
            if self._found and self._trusted:
                self._losses.append(range(self._trusted.shots, shots))
                # The shots since then were off the fringe.
                self.tally.by_probe[1:] = self._trusted.sums[1:]
            self._found = False
        elif self._doubt.is_calm(self._played(stds)):
            belief, sums = copy.deepcopy(self._belief), self.tally.by_probe.copy()
            self._found, self._trusted = True, _Trusted(belief, sums, shots, self.tally.elapsed)

    def _begin_round(self) -> None:
        model, (phases, stds) = self._model, self._belief.phases(self._rows)
        # Shots in doubt must not talk the contrast down, or a fringe that is gone would look right.
        sums = self._trusted.sums if self._trusted else self.tally.by_probe
        fringes = fit_fringes(sums, model.probes.fringe, passes=0)
        self._contrast = _learnt_contrast(model.contrast, fringes)

        played = self._played(stds)
        self._fallback_of_round = self._fallback(played)
        # Of each vertex, the groups' fringes at the longest time that is played.
        working = [x.fringes[played[x.fringes[:, 0]]][-1] for x in model.signal_ladders]
        length = min(LONGEST_ROUND, *(self._shots_until_stale(rung, stds) for rung in working))
        self.round = range(self.tally.shots, self.tally.shots + max(_SHORTEST_ROUND, int(length)))

        tests = played * self._tests(np.concatenate(working), fringes)
        self._needs = Needs(tests, played, phases, known=stds <= _SAFE_STD)
        if len(model.checks):  # which hold still
            steady = steady_needs(model, fringes, len(self.round) * self._efficiency)
            pairs = zip(steady, self._needs, strict=True)
            self._needs = Needs._make(np.where(self._is_check, *pair) for pair in pairs)

    def _shots_until_stale(self, rung: Ints, stds: Floats) -> float:
        """Until the choice of this working rung, or the aim at its slope, may be out of date."""
        information = self._model.rate[rung] * self._efficiency[rung] * self._contrast[rung] ** 2
        until_better_known = _ROUND_GROWTH / (stds[rung] ** 2 @ information + TINY)
        until_moved = _STALE_AIM**2 / (self._diffusion[rung].max() + TINY)
        return float(min(until_better_known, until_moved))

    def _tests(self, working: Ints, fringes: Fringes) -> Floats:
        """(F,) the share of its ladder's shots that should test each fringe, if it is played."""
        tests = np.full(len(self._contrast), _TESTS)
        tests[working] += _WATCH * self._contrast[working] ** 4
        tests[undecided(self._model, fringes, EVIDENCE_TO_STEER_FOR)] = 1
        return np.asarray(np.maximum(tests, self._doubt.tests(self._contrast)))


def _learnt_contrast(expected: Floats, fringes: Fringes) -> Floats:
    """(F,) what the filter works with: the `expected` contrast, corrected as the shots come in."""
    prior = (_CONTRAST_PRIOR * expected + TINY) ** -2
    contrast = (prior * expected + fringes.tested * fringes.contrast) / (prior + fringes.tested)
    return np.asarray(np.minimum(contrast, 1 - TINY))  # so that no parity is impossible
