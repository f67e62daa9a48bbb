"""Testing the model on phases whose value is known: those of checks, and of spare vertices.

A steady shift b_j of qubit j, which the config does not know of, adds exposure · b to a phase. The
same shifts bias the signals. See docs/trust.md, "Detect it".
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space
from scipy.special import chdtrc, ndtri, stdtrit

from dfs_pulses.arrays import Bools, Floats
from dfs_pulses.estimation.estimator import Conclusion
from dfs_pulses.estimation.fringes import CLEAR, less_reference, wrapped
from dfs_pulses.estimation.model import Model

_FALSE_ALARM = 1e-3
_WORTH_COUNTING = 0.02  # a scatter this unlikely is no alarm yet, but enters the systematic error
_ONE_SIDED_95 = 2.71  # the rise of -2 log likelihood at a 95% upper limit
_INDEPENDENT = 1e-4  # smaller singular values, against the largest, come from rounding k
_UPPER_95 = 0.975  # the quantile at the end of a 95% interval
_SIZES = np.geomspace(1e-4, 1e3, 500)  # of the largest residual: the shifts' variances to try


@dataclass(frozen=True)
class Scatter:
    """What the known phases say.

    Attributes:
        chi2, points: their misfit under the statistical and the stated errors, and their number.
        shift: the rms shift of a qubit in rad/s that explains the rest, or zero if all is well.
            It is widened so that 95% intervals hold although few points fix it.
        shift_limit: the largest rms shift that the data allow, at 95% confidence.
    """

    chi2: float = 0.0
    points: int = 0
    shift: float = 0.0
    shift_limit: float = np.inf

    @property
    def unexplained(self) -> bool:
        return self.points > 0 and bool(chdtrc(self.points, self.chi2) < _FALSE_ALARM)


def scatter(model: Model, conclusion: Conclusion, exposure: Floats, stated: Floats) -> Scatter:
    """Hold the known phases against their errors.

    Rows are the longest fringes, then the checks. `exposure` (rows, qubits) is each one's phase per
    rad/s of shift, and `stated` (rows, rows) the covariance that the stated uncertainties give.
    """
    rows, residual, variance = _residuals(model, conclusion)
    design = (
        model.slopes[np.concatenate([model.longest, model.checks])] @ model.basis * rows[:, None]
    )
    design[len(model.longest) :] = 0  # a check feels the signals only by the rounding of its k
    if not rows.any() or not (blind := null_space(design[rows].T, _INDEPENDENT).T).size:
        return Scatter()
    # Keep the combinations of phases that no signal moves, and whiten them.
    covariance = (np.diag(variance) + stated)[np.ix_(rows, rows)]
    whiten = np.linalg.solve(np.linalg.cholesky(blind @ covariance @ blind.T), blind)
    misses = whiten @ residual[rows]
    found = Scatter(float(misses @ misses), len(misses))

    # Along these axes, shifts of unit variance add `loads` to the variance of the misses.
    axes, sizes, _ = np.linalg.svd(whiten @ exposure[rows], full_matrices=False)
    felt = sizes > _INDEPENDENT * np.linalg.norm(whiten, 2) * np.linalg.norm(exposure[rows], 2)
    if not felt.any():
        return found
    loads, misses = sizes[felt] ** 2, axes[:, felt].T @ misses
    likeliest, limit = _fit_shift(misses, loads)
    student = stdtrit(len(misses), _UPPER_95) / ndtri(_UPPER_95)
    counts = chdtrc(found.points, found.chi2) < _WORTH_COUNTING
    return Scatter(found.chi2, found.points, float(likeliest * student * counts), limit)


def _residuals(model: Model, conclusion: Conclusion) -> tuple[Bools, Floats, Floats]:
    """For each row: whether it is measured, its phase less the signals' part, and its variance."""
    angle, variance, significance = less_reference(conclusion.fringes, model.reference)
    spare, checks = conclusion.spare, model.checks
    check_phase = wrapped(angle[checks] - model.slopes[checks] @ conclusion.value)
    return (
        np.concatenate([spare.counted, significance[checks] > CLEAR]),
        np.concatenate([spare.phase, check_phase]),
        np.concatenate([spare.variance, variance[checks]]),
    )


def _fit_shift(misses: Floats, loads: Floats) -> tuple[float, float]:
    """The σ for which misses of variance 1 + σ² loads are likeliest, and its upper limit."""
    trials = _SIZES * np.max((1 + misses**2) / loads)
    variances = 1 + trials[:, None] * loads
    cost = np.sum(misses**2 / variances + np.log(variances), axis=1)
    allowed = trials[cost < cost.min() + _ONE_SIDED_95]
    return float(np.sqrt(trials[cost.argmin()])), float(np.sqrt(allowed.max()))
