"""How the signals move, and a Gaussian belief about them that each parity updates.

A wandering signal is an unknown mean plus an Ornstein-Uhlenbeck deviation. The belief's state is
the s means, followed by the deviations. See docs/tracking.md, "The filter".
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import solve_continuous_are

from dfs_pulses.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Motion:
    """One entry a signal.

    Attributes:
        mean_std: how far from zero the mean may lie, as a standard deviation.
        wander: the rms deviation from the mean; zero for a steady signal.
        correlation_time: of that deviation, in seconds; infinite for a steady signal.
    """

    mean_std: Floats
    wander: Floats
    correlation_time: Floats

    @cached_property
    def moving(self) -> Ints:
        """The numbers of the signals that wander."""
        return np.flatnonzero(self.wander)

    @cached_property
    def to_signals(self) -> Floats:
        """(s, state) the present amplitudes are this times the state."""
        identity = np.eye(len(self.wander))
        return np.hstack([identity, identity[:, self.moving]])

    @cached_property
    def prior_variance(self) -> Floats:
        """(state,) before any shot."""
        return np.concatenate([self.mean_std, self.wander[self.moving]]) ** 2

    @cached_property
    def of_moving_signals(self) -> Bools:
        """(state,) the entries that belong to a wandering signal."""
        return np.asarray(self.to_signals[self.moving].any(axis=0))

    @property
    def diffusion(self) -> Floats:
        """(s,) the variance that each signal gains per second, over short times."""
        return 2 * self.wander**2 / self.correlation_time

    def memory(self, variance: Floats) -> Floats:
        """(s,) the seconds in which a signal moves by its error, whose square is `variance` (s,).

        A filter averages over about that time. It is infinite for a steady signal.
        """
        seconds = np.full(len(self.wander), np.inf)
        seconds[self.moving] = variance[self.moving] / self.diffusion[self.moving]
        return seconds

    def over(self, seconds: Floats) -> tuple[Floats, Floats]:
        """What is kept of each entry, and the variance added to it (steps, state), in each step."""
        rates = np.concatenate([0 * self.wander, 1 / self.correlation_time[self.moving]])
        decay = seconds[:, None] * rates
        return np.exp(-decay), -np.expm1(-2 * decay) * self.prior_variance

    def tracking_covariance(self, information_rate: Floats) -> Floats:
        """(s, s) of the present amplitudes in the long run, once all means are known.

        This is the Kalman-Bucy filter's steady state for measurements that bring the Fisher matrix
        `information_rate` (s, s) per second. For one slow signal it is √(diffusion / that rate).
        """
        moving, size = np.ix_(self.moving, self.moving), self.wander[self.moving]
        values, vectors = np.linalg.eigh(information_rate[moving] * np.outer(size, size))
        rates = np.diag(1 / self.correlation_time[self.moving])
        root = vectors * np.sqrt(np.maximum(values, 0))
        relative = solve_continuous_are(-rates, root, 2 * rates, np.eye(len(size)))
        covariance = np.zeros_like(information_rate)
        covariance[moving] = relative * np.outer(size, size)
        return covariance


class Belief:
    """The `mean` (state,) and the `covariance` of the state."""

    def __init__(self, motion: Motion) -> None:
        self._prior_variance = motion.prior_variance
        self.mean = np.zeros(len(motion.prior_variance))
        self.covariance = np.diag(motion.prior_variance)

    def wait(self, kept: Floats, added: Floats) -> None:
        """Let one of the steps of `Motion.over` pass."""
        self.mean *= kept
        self.covariance *= kept[:, None] * kept
        self.covariance.flat[:: len(kept) + 1] += added

    def observe(self, direction: Floats, size: float, angle: float) -> float:
        """Take the exact mean and covariance after a likelihood whose mean is Z = 1 + size cos ψ.

        ψ is the `angle` of the fringe, and `direction` (state,) its covariance with the state. The
        mean moves by the first derivative of log Z, and the covariance by the second
        (assumed-density filtering). Returns Z - 1, by which the parity agrees with the belief.
        """
        agreement = size * math.cos(angle)
        score = -size * math.sin(angle) / (1 + agreement)  # d log Z / dψ
        curvature = agreement / (1 + agreement) + score * score  # -d² log Z / dψ²
        self.mean += direction * score
        self.covariance -= (direction[:, None] * direction) * curvature
        return agreement

    def errors_of(self, means: Floats, kept: Floats, added: Floats) -> Floats:
        """(n, state, state) the mean squared error of later `means` (n, state), by this belief.

        Each of them lies one step of `Motion.over` ahead.
        """
        off = means - kept * self.mean
        then = self.covariance * kept[:, :, None] * kept[:, None, :]
        then += added[:, :, None] * np.eye(len(self.mean))
        return np.asarray(then + off[:, :, None] * off[:, None, :])

    def forget(self, entries: Bools) -> None:
        """Go back to knowing nothing of these entries."""
        self.mean[entries] = 0
        self.covariance[entries] = self.covariance[:, entries] = 0
        self.covariance += np.diag(self._prior_variance * entries)

    def phases(self, rows: Floats) -> tuple[Floats, Floats]:
        """The mean and the standard deviation of each phase rows (F, state) @ state."""
        variance = np.einsum("fi,ij,fj->f", rows, self.covariance, rows)
        return rows @ self.mean, np.sqrt(np.maximum(variance, 0))
