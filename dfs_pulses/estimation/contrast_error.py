"""An error bar for a fringe's contrast that stays honest near 1.

Near C = 1 the contrast is measured by the few shots of the wrong parity at the fringe's peaks. If
by luck there are none, the Fisher error at the fitted C is close to 0, though a lower C is quite
likely. The likelihood itself still says how much lower, so there the error bar follows that.
"""

import math

import numpy as np
from scipy.optimize import brentq

from dfs_pulses.arrays import Floats
from dfs_pulses.display import Z95

HIGHEST_CONTRAST = 1 - 1e-9  # keeps log(1 - C) finite
# While the likelihood's error bar exceeds the Fisher error by less than the first share, the
# likelihood counts as Gaussian. From the second on, its error bar is taken in full.
_SLIGHT_SKEW, _FULL_SKEW = 0.11, 0.17


def contrast_error(projection: Floats, shots: Floats, contrast: float) -> float:
    """The standard error of `contrast`, fitted by the likelihood Σ shots · log(1 + C · projection).

    `projection` (cells,) is Λ cos(φ + θ) at the fitted phase, and `shots` (cells,) how many shots
    gave it. Away from C = 1 this is the Fisher error at that phase. Near it, contrast - 1.96 error
    is the lower end of the 95% likelihood-ratio interval. Without information it is inf.
    """
    contrast = min(contrast, HIGHEST_CONTRAST)
    information = float(shots @ (projection**2 / (1 - (contrast * projection) ** 2)))
    if information <= 0:
        return math.inf
    fisher = 1 / math.sqrt(information)
    skew = (contrast - _lower_end(projection, shots, contrast)) / Z95 / fisher - 1
    share = float(np.interp(skew, (_SLIGHT_SKEW, _FULL_SKEW), (0, 1)))
    return fisher * (1 + share * skew)


def _lower_end(projection: Floats, shots: Floats, contrast: float) -> float:
    """The lower C at which the log-likelihood has fallen by 1.96² / 2 (Wilks's theorem)."""
    level = shots @ np.log1p(contrast * projection) - Z95**2 / 2

    def excess(trial: float) -> float:
        return float(shots @ np.log1p(trial * projection) - level)

    if excess(-HIGHEST_CONTRAST) >= 0:
        return -1.0
    return float(brentq(excess, -HIGHEST_CONTRAST, contrast, xtol=1e-10))
