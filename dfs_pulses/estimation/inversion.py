"""Whether a fringe may be upside down, which would pass for a phase of π. See docs/trust.md.

Hum at a random phase multiplies a contrast by J₀, which can be negative, but never below -0.403.
So a fringe that shows clearly more than 40% of its intact contrast is the right way up.
"""

import numpy as np

from dfs_pulses.arrays import Bools, Floats
from dfs_pulses.estimation.fringes import Fringes
from dfs_pulses.estimation.model import Model

_DEEPEST = 0.403  # the size of J₀ at its minimum
# Log-likelihood ratios of "intact" against "inverted at the deepest". Steering aims higher than the
# verdict asks, so that later shots rarely undo it.
EVIDENCE_TO_STEER_FOR, EVIDENCE_TO_TRUST = 9.0, 5.0
_BETTER_SIGMAS = 2.0  # how surely a fringe must beat its prediction; more would come too late
_PRECISE = 200.0  # (intact contrast / error)²: beyond it, a low contrast is no longer chance


def intact_contrast(model: Model, fringes: Fringes) -> Floats:
    """(F,) what each fringe would show the right way up.

    A config's figures may be cautious, and an inverted fringe could pass for what they predict. So
    if any fringe shows more than they allow without noise, the others are held to as much more.
    """
    surely = fringes.contrast - _BETTER_SIGMAS * fringes.tested**-0.5
    raised = np.minimum(1, model.intact_contrast * max(1.0, np.max(surely / model.quiet_contrast)))
    return np.where(model.open_to_hum, raised, model.intact_contrast)


def undecided(model: Model, fringes: Fringes, evidence: float) -> Bools:
    """(F,) the fringes that hum could reach, and whose contrast is not yet known well enough."""
    intact, contrast, tested = intact_contrast(model, fringes), fringes.contrast, fringes.tested
    # For a Gaussian, the log-likelihood ratio of two means is their difference, times the distance
    # from their midpoint, times the information.
    ratio = (1 - _DEEPEST) * intact * (contrast - (1 + _DEEPEST) / 2 * intact) * tested
    return np.asarray(model.open_to_hum & (ratio < evidence) & (intact**2 * tested < _PRECISE))
