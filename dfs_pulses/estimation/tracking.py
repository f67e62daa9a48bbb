"""Following signals that wander, by a filter that each parity updates. See docs/tracking.md."""

import math
from collections.abc import Iterator

import numpy as np

from dfs_pulses.arrays import Bools, Floats
from dfs_pulses.display import duration
from dfs_pulses.estimation.drift import wander_key
from dfs_pulses.estimation.estimator import LONGEST_ROUND, Conclusion
from dfs_pulses.estimation.inversion import EVIDENCE_TO_STEER_FOR, undecided
from dfs_pulses.estimation.ladder import CLEAR, VertexPhases
from dfs_pulses.estimation.lock import LOST, SETTLED, UNSURE, UNTESTED, Lock
from dfs_pulses.estimation.model import Ladder, Model
from dfs_pulses.estimation.motion import Belief, Motion
from dfs_pulses.estimation.phasors import TINY, phasors_of
from dfs_pulses.estimation.steering import EVEN_SPREAD, aim, steer_ladder
from dfs_pulses.estimation.tally import Outcomes, Tally

_SAFE_STD = 0.7  # rad: a rung is played once its phase is known this well, 4.5 sigmas from a slip
_USABLE_VARIANCE = 1.0  # rad²: a shot whose phase is known less well could pick a wrong turn
_BEYOND_REACH = 0.3  # rad: the shortest rung's phase may pass its bounds by this through noise
_STALE_AIM = 0.3  # rad: a round ends before a phase has moved this far from where θ was aimed
_ROUND_GROWTH = 2.0  # a round brings at most this many times the information that is in hand
_SHORTEST_ROUND = 10
# Shares of a vertex's shots that test the rung just below the working one, and each lower one.
_NEXT_GUARD, _LOWER_GUARD = 0.03, 0.01
_CONTRAST_SHARE = 0.03  # of the working rung's information, to learn its contrast
_TESTING_SHARE = 0.3  # in place of any of these three, while that rung is in doubt
_LAG_SIGMAS, _LAG_RATIO = 3.7, 1.3  # errors that are surely, and markedly, larger than claimed


class TrackingEstimator:
    """An `Estimator` of the signals' present values, with rounds as short as their motion needs.

    `efficiency` is the share of the information that readout and heralding keep, and
    `shot_duration` the mean length of a shot in seconds.
    """

    def __init__(
        self, model: Model, motion: Motion, efficiency: float, shot_duration: float
    ) -> None:
        self._model, self._motion, self._efficiency = model, motion, efficiency
        self._rows = model.slopes @ motion.to_signals  # (F, state): each fringe's phase
        self._diffusion = model.slopes**2 @ motion.diffusion * shot_duration  # rad² a shot
        self._lowest = {int(ladder.fringes[0]) for ladder in model.signal_ladders}
        self._belief, self._lock = Belief(motion), Lock(model.contrast)
        self._tally = Tally.empty(len(model.settings))
        self._blocks: list[Outcomes] = []
        self._time = 0.0
        self._found = False  # whether the fringe has been settled since the search last began
        self._losses, self._last_loss = 0, 0.0
        self.shots = 0
        self._begin_round()

    def rates(self) -> Floats:
        return self._rates

    def absorb(self, block: Outcomes) -> None:
        self._newest = self._filter(block)
        self._blocks.append(block)
        self.shots += len(block.setting)
        if self.shots >= self.round.stop:
            self._tally, self._blocks = self._tally.plus(self._blocks), []
            self._judge_round()
            self._begin_round()

    def logged(self) -> tuple[Floats, Floats]:
        means, covariances = self._newest
        to_signals, hidden = self._motion.to_signals, self._model.hidden
        variances = np.einsum("si,nij,sj->ns", to_signals, covariances, to_signals)
        return np.einsum("si,ni->ns", to_signals, means) + hidden, np.sqrt(variances) + hidden

    def conclude(self) -> Conclusion:
        model, to_signals = self._model, self._motion.to_signals
        tally = self._tally.plus(self._blocks)
        contrast, contrast_std = self._lock.measured_contrast()
        phasors = phasors_of(model, tally.sums)  # the checks hold still, and bypass the filter
        weights = model.rates[: len(model.longest)] * self._contrast[model.longest] ** 2
        phase, variance = (values[model.longest] for values in self._lock.leftover_phases())
        return Conclusion(
            value=to_signals @ self._belief.mean,
            covariance=to_signals @ self._belief.covariance @ to_signals.T,
            contrast=np.where(model.check, np.abs(phasors.value), contrast),
            contrast_std=np.where(model.check, phasors.radial**-0.5, contrast_std),
            ambiguous=self._greatest_doubt() > UNSURE,
            gain=model.gain(weights),
            spare=VertexPhases(phase, variance, locked=variance < 1 / CLEAR),
            apparatus=self._lock.apparatus(),
            tally=tally,
            findings=dict(self._findings()),
        )

    def _filter(self, block: Outcomes) -> tuple[Floats, Floats]:
        """Let time pass and take the parity, shot by shot. Returns the belief after each."""
        belief, settings = self._belief, self._model.settings
        kept, added = self._motion.over(np.diff(block.time, prepend=self._time))
        kept_covariance = kept[:, :, None] * kept[:, None, :]
        added_covariance = added[:, :, None] * np.eye(len(belief.mean))
        means, covariances = np.empty_like(kept), np.empty_like(kept_covariance)
        fringes, thetas = settings.fringe[block.setting], settings.theta[block.setting]
        parities = block.parity * ~settings.check[block.setting]
        columns = fringes, settings.sign[block.setting], thetas, parities
        shots = zip(*(column.tolist() for column in columns), strict=True)
        for shot, (fringe, sign, theta, parity) in enumerate(shots):
            belief.mean *= kept[shot]
            belief.covariance *= kept_covariance[shot]
            belief.covariance += added_covariance[shot]
            if parity:
                self._update(fringe, sign, theta, parity)
            means[shot], covariances[shot] = belief.mean, belief.covariance
        self._time = float(block.time[-1])
        return means, covariances

    def _update(self, fringe: int, sign: int, theta: float, parity: float) -> None:
        """Give the belief the exact mean and covariance after the factor 1 + C Λ cos(φ + θ).

        For a Gaussian φ of variance v, the mean of cos(φ + θ) is exp(-v / 2) cos(mean + θ).
        With Z the factor's mean, the state's mean moves by the first derivative of log Z, and its
        covariance by the second (assumed-density filtering; docs/tracking.md, "The filter").
        """
        belief, row, contrast = self._belief, self._rows[fringe], float(self._contrast[fringe])
        direction = belief.covariance.dot(row)
        variance, angle = float(row.dot(direction)), float(row.dot(belief.mean)) + theta
        if variance > _USABLE_VARIANCE and fringe not in self._lowest:
            self._lock.doubt[fringe] = UNTESTED
            return
        blurred = parity * math.exp(-variance / 2)
        shape, slope = blurred * math.cos(angle), -contrast * blurred * math.sin(angle)
        mean_factor = 1 + contrast * shape  # Z
        score = slope / mean_factor  # d log Z / dφ
        curvature = contrast * shape / mean_factor + score * score  # -d² log Z / dφ²
        belief.mean += direction * score
        belief.covariance -= (direction[:, None] * direction) * curvature
        self._lock.observe(fringe, shape, contrast)
        if self._found:
            information = slope * slope / (1 - (contrast * shape) ** 2)  # the mean of score²
            gain = variance * slope * slope
            self._lock.observe_score(fringe, sign, score, information, gain)

    def _working_rung(self, ladder: Ladder, stds: Floats) -> int:
        """The place in the ladder of the longest time whose phase is known well enough."""
        return max(0, int(np.sum(stds[ladder.fringes] <= _SAFE_STD)) - 1)

    def _greatest_doubt(self) -> float:
        """Among the working rungs and those below them."""
        _, stds = self._belief.phases(self._rows)
        doubts = [UNTESTED] if any(stds[fringe] > _SAFE_STD for fringe in self._lowest) else []
        for ladder in self._model.signal_ladders:
            played = ladder.fringes[: self._working_rung(ladder, stds) + 1]
            doubts += [self._lock.doubt[fringe] for fringe in played]
        return max(doubts)

    def _judge_round(self) -> None:
        """Note that the fringe is settled, or begin the search anew if it is lost."""
        if max(self._lock.doubt) > LOST or self._beyond_reach():
            # What is known of steady signals is kept, unless the search fails a second time.
            everything = np.ones(len(self._belief.mean), dtype=bool)
            self._belief.forget(self._motion.of_moving_signals if self._found else everything)
            self._lock.start_over(drop_untrusted=self._found)
            if self._found:
                self._losses, self._last_loss = self._losses + 1, self._time
            self._found = False
        elif self._greatest_doubt() < SETTLED:
            self._found = True
            self._lock.trust()

    def _beyond_reach(self) -> bool:
        """Whether a shortest rung has settled on a turn that the ranges do not allow."""
        model, (phases, _) = self._model, self._belief.phases(self._rows)
        for ladder in model.signal_ladders:
            lowest = ladder.fringes[0]
            reach = model.reach[ladder.vertex] * model.time_share[lowest]
            if abs(phases[lowest]) > max(math.pi, reach) + _BEYOND_REACH:
                return True
        return False

    def _begin_round(self) -> None:
        model = self._model
        self._contrast = self._lock.working_contrast()
        phases, stds = self._belief.phases(self._rows)
        length = min(self._longest_round(ladder, stds) for ladder in model.signal_ladders)
        length = int(np.clip(length, _SHORTEST_ROUND, LONGEST_ROUND))
        self.round = range(self.shots, self.shots + length)
        contrast, std = self._lock.measured_contrast()
        in_doubt = undecided(model, contrast, std**-2, EVIDENCE_TO_STEER_FOR)  # may be inverted
        in_doubt |= np.array(self._lock.doubt) > SETTLED  # may have slipped
        rates = [
            self._steer(ladder, phases, stds, in_doubt[ladder.fringes])
            for ladder in model.signal_ladders
        ]
        if len(model.checks):
            phasors, weight = phasors_of(model, self._tally.sums), length * self._efficiency
            rates += [steer_ladder(model, x, phasors, weight) for x in model.ladders if x.check]
        self._rates = np.concatenate(rates)

    def _longest_round(self, ladder: Ladder, stds: Floats) -> float:
        """The shots until this vertex's aim or its choice of rung may be out of date."""
        fringe = ladder.fringes[self._working_rung(ladder, stds)]
        information = ladder.rate * self._efficiency * self._contrast[fringe] ** 2
        until_better_known = _ROUND_GROWTH / (stds[fringe] ** 2 * information + TINY)
        until_moved = _STALE_AIM**2 / (self._diffusion[fringe] + TINY)
        return float(min(until_better_known, until_moved))

    def _steer(self, ladder: Ladder, phases: Floats, stds: Floats, in_doubt: Bools) -> Floats:
        """Most shots go to the slope of the working rung, and some to the tops of those below.

        Rungs that are `in_doubt` (rungs,) get more shots on their tops.
        """
        working = self._working_rung(ladder, stds)
        shares = np.zeros(len(ladder.fringes))
        shares[:working] = _LOWER_GUARD
        shares[:working][-1:] = _NEXT_GUARD
        shares[:working][in_doubt[:working]] = _TESTING_SHARE / max(1, in_doubt[:working].sum())
        shares[working] = 1 - shares.sum()
        for_contrast = np.ones(len(shares))
        for_contrast[working] = _TESTING_SHARE if in_doubt[working] else _CONTRAST_SHARE
        if stds[ladder.fringes[working]] > _SAFE_STD:
            for_contrast[working] = EVEN_SPREAD  # there is nothing to aim at yet
        return np.concatenate(
            [
                aim(int(self._model.phases[fringe]), phases[fringe], part) * share * ladder.rate
                for fringe, part, share in zip(ladder.fringes, for_contrast, shares, strict=True)
            ]
        )

    def _findings(self) -> Iterator[tuple[str, str]]:
        motion, (sigmas, ratio) = self._motion, self._lock.worst_lag()
        if sigmas > _LAG_SIGMAS and ratio > _LAG_RATIO:
            # A filter set for the diffusion q errs by (1 + q_true / q) / 2 times what it claims.
            factor = math.sqrt(2 * ratio - 1)
            advice = ", ".join(
                f"{wander_key(motion.wander[i] * factor, motion.units[i])} for {motion.names[i]}"
                for i in motion.moving
            )
            yield (
                "drift",
                f"The signals move faster than stated, so the errors are about "
                f"{ratio**0.5:.2g} times their bars. Enter at least {advice}, or a "
                "`wander` for a signal that is listed as steady.",
            )
        if self._losses:
            yield (
                "lost fringe",
                f"The fringe was lost {self._losses} times, last at {duration(self._last_loss)} of "
                "lab time, and sought anew from the ladder. The estimates logged shortly before "
                "each loss may be off by whole fringes. Was there a jump, or more `wander`?",
            )
