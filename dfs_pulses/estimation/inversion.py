"""Whether a fringe may be upside down, which would pass for a phase of π. See docs/trust.md.

Hum at a random phase multiplies a contrast by J₀, which can be negative, but never below -0.403.
So a fringe that shows clearly more than 40% of its intact contrast is the right way up.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dfs_pulses.arrays import Bools, Floats
from dfs_pulses.estimation.model import Model
from dfs_pulses.estimation.phasors import TINY

_DEEPEST = 0.403  # the size of J₀ at its minimum
_SUSPECT, _SUSPECT_SIGMAS = 0.6, 3.0  # of the intact contrast, and how surely it must fall short
# Log-likelihood ratios of "intact" against "inverted at the deepest". Steering aims higher than the
# verdict asks, so that later shots rarely undo it.
EVIDENCE_TO_STEER_FOR, _EVIDENCE_TO_TRUST = 9.0, 5.0
_BETTER_SIGMAS = 2.0  # how surely a fringe must beat its prediction; more would come too late
_PRECISE = 200.0  # (intact contrast / error)²: beyond it, the contrast really lies in between
_APPARATUS_PHASE = 0.3  # rad: a larger one shows that the apparatus' phase was never set to zero
_APPARATUS_SIGMAS = 4.5


class Apparatus(NamedTuple):
    """The tangent of the apparatus' phase, and its inverse variance.

    The settings that play -k see that phase with the other sign. It shrinks the fringe by its
    cosine, so the difference of the two halves gives its tangent, which is blind to half turns.
    """

    tangent: float
    information: float


def _intact(model: Model, contrast: Floats, std: Floats) -> Floats:
    """(F,) what each fringe would show the right way up.

    A config's figures may be cautious, and an inverted fringe could pass for what they predict. So
    if any fringe shows more than they allow without noise, the others are held to as much more.
    """
    better = max(1.0, np.max((contrast - _BETTER_SIGMAS * std) / model.quiet_contrast))
    raised = np.minimum(1, model.intact_contrast * better)
    return np.where(model.open_to_hum, raised, model.intact_contrast)


def undecided(model: Model, contrast: Floats, information: Floats, evidence: float) -> Bools:
    """(F,) the fringes that hum could reach, and whose contrast does not yet tell.

    `information` is the inverse variance of each measured `contrast`.
    """
    intact = _intact(model, contrast, (information + TINY) ** -0.5)
    # For a Gaussian, the log-likelihood ratio of two means is their difference, times the distance
    # from their midpoint, times the information.
    ratio = (1 - _DEEPEST) * intact * (contrast - (1 + _DEEPEST) / 2 * intact) * information
    upright = ratio > evidence
    suspect = (ratio < -evidence) & (contrast < _SUSPECT * intact)
    return np.asarray(
        model.open_to_hum & ~upright & ~suspect & (intact**2 * information < _PRECISE)
    )


def not_yet_upright(model: Model, contrast: Floats, std: Floats) -> Iterator[str]:
    if len(fringes := np.flatnonzero(undecided(model, contrast, std**-2, _EVIDENCE_TO_TRUST))):
        yield (
            f"The contrast of {model.describe(fringes[-1])} is not yet known well enough to rule "
            "out that hum has inverted it. Take more shots."
        )


def inverted_by_hum(model: Model, contrast: Floats, std: Floats) -> Iterator[str]:
    """With a chopped source, both fringes of a pair would be inverted, which cancels."""
    intact = _intact(model, contrast, std)
    low = (contrast < _SUSPECT * intact) & (intact - contrast > _SUSPECT_SIGMAS * std)
    if not model.chopped and len(fringes := np.flatnonzero((low | model.fragile) & ~model.check)):
        yield (
            f"The fringe of {model.describe(fringes[-1])} may be inverted, which would pass for a "
            "signal: hum can invert a fringe that has lost this much contrast. State the `hum`, or "
            "try sensing.cycles = 4, 8 or 16. If the pulses are at fault, `calibrate` shows that "
            "and ends this warning. If you know of another cause, enter platform.contrast."
        )


def inverted_by_apparatus(model: Model, apparatus: Apparatus) -> Iterator[str]:
    surely = np.arctan(abs(apparatus.tangent) - _APPARATUS_SIGMAS / np.sqrt(apparatus.information))
    if surely > _APPARATUS_PHASE and not model.chopped:
        yield (
            f"The apparatus adds a phase of about {np.arctan(apparatus.tangent):.2f} rad, or half "
            "a turn more, which would invert every fringe. `calibrate` tells the two apart."
        )
