"""The rate of each setting in the next round. Vertices keep their planned rates.

A shot at the top of a fringe measures its contrast, and one on its slope measures its phase. The
contrast is needed only to be sure that there is a fringe. See docs/estimation.md, "Steering".
"""

import cmath
import math

import numpy as np

from dfs_pulses.arrays import Floats
from dfs_pulses.estimation.inversion import EVIDENCE_TO_STEER_FOR, undecided
from dfs_pulses.estimation.ladder import CLEAR
from dfs_pulses.estimation.model import Ladder, Model
from dfs_pulses.estimation.phasors import TINY, Phasors

# A fringe's significance is (contrast / its error)². It is misread with a chance exp(-that / 2).
_CERTAIN = 30.0  # what a short rung needs, so that a wrong turn is no longer a concern
_AIMABLE = 6.0  # from here on, the phase is known well enough to aim at the slope
_MISREAD_VARIANCE = 20.0  # rad²: what a misread fringe costs, with a margin for rare bad luck
_FASTEST_GROWTH = 0.5  # of a fringe's information on its contrast in one round
_FIRST_INFORMATION = 2.0  # added to that, so that a fringe without shots gets some
_RUNG_SHARE = 0.003  # each short rung keeps this share of its vertex's shots, as a check
_CONTRAST_SHARE = 0.01  # and this share keeps watch on the contrast
EVEN_SPREAD = 0.5  # phases spread evenly give this share of their information to the contrast
_LARGEST_TILT = 0.6  # of the aim, to cancel the skew; more would cost too much of the slope


def steer(model: Model, phasors: Phasors, shots: int, efficiency: float) -> Floats:
    """Rates (settings,) for a round of `shots`, each of which adds `efficiency` to Σ Λ²."""
    return np.concatenate(
        [steer_ladder(model, ladder, phasors, shots * efficiency) for ladder in model.ladders]
    )


def steer_ladder(model: Model, ladder: Ladder, phasors: Phasors, round_weight: float) -> Floats:
    """The rates of one ladder's settings, in a round that adds `round_weight` to Σ Λ² in all."""
    ladder_weight = round_weight * ladder.rate
    missing = _missing_information(model, ladder, phasors) / ladder_weight
    shares = _rung_shares(missing)
    rates = [
        np.full(model.phases[fringe], 1 / model.phases[fringe]) * share * ladder.rate
        for fringe, share in zip(ladder.fringes, shares, strict=True)
    ]
    top, top_share = ladder.top, shares[-1]
    if phasors.significance[top] > _AIMABLE:
        chances = aim(
            int(model.phases[top]),
            cmath.phase(phasors.value[top]),
            for_contrast=min(EVEN_SPREAD, max(_CONTRAST_SHARE, missing[-1] / top_share)),
            skew=phasors.skew[top] / (ladder_weight * top_share),
        )
        rates[-1] = chances * top_share * ladder.rate
    return np.concatenate(rates)


def _missing_information(model: Model, ladder: Ladder, phasors: Phasors) -> Floats:
    """(rungs,) the information on its contrast that each fringe should gain in this round."""
    wanted = np.full(len(ladder.fringes), _CERTAIN)
    if model.chopped:
        wanted *= 2  # a turn is then counted from the difference of two phases
    # At the longest time, take only enough to keep a misread fringe out of the error bar.
    wanted[-1] = max(CLEAR, 2 * np.log(_MISREAD_VARIANCE / phasors.variance[ladder.top]))
    growth = np.clip(wanted / (phasors.significance[ladder.fringes] + TINY) - 1, 0, _FASTEST_GROWTH)
    in_doubt = undecided(model, np.abs(phasors.value), phasors.radial, EVIDENCE_TO_STEER_FOR)
    growth[in_doubt[ladder.fringes]] = _FASTEST_GROWTH
    return np.asarray(growth * phasors.radial[ladder.fringes] + _FIRST_INFORMATION * (growth > 0))


def _rung_shares(missing: Floats) -> Floats:
    """(rungs,) shares of the ladder's shots, from the `missing` information as such a share.

    The short rungs get what they need, and the longest time gets the rest. If nothing is left,
    it still gets as much as an average short rung, as far as it needs that.
    """
    shares = np.maximum(missing / EVEN_SPREAD, _RUNG_SHARE)
    short = shares[:-1]
    shares[-1] = max(1 - short.sum(), min(shares[-1], short.mean() if len(short) else 1))
    return np.asarray(shares / shares.sum())


def aim(phases: int, phase: float, for_contrast: float, skew: float = 0.0) -> Floats:
    """Chances (phases,) of evenly spaced θ that give exp(2i (φ + θ)) a chosen mean.

    That mean is -1 on the steepest point and +1 on the top, so its real part sets the share of
    information `for_contrast`. Its imaginary part cancels the `skew` so far, which keeps the error
    of the contrast out of the phase. Opposite phases get equal chances, which cancels readout bias
    and the apparatus' offset.
    """
    wanted = complex(2 * for_contrast - 1, -min(_LARGEST_TILT, max(-_LARGEST_TILT, skew)))
    # The wanted direction lies between two of the phases, `below` and the next.
    place = (cmath.phase(wanted) / 2 - phase) / (2 * math.pi) * phases
    below, part = math.floor(place), place % 1
    # Those two alone would reach this length. Evenly spread shots shorten it to the wanted one.
    reached = abs(1 - part + part * cmath.exp(4j * math.pi / phases))
    aimed = min(1.0, abs(wanted) / max(reached, 1e-9))
    half = np.full(phases // 2, (1 - aimed) / (phases // 2))
    half[below % len(half)] += aimed * (1 - part)
    half[(below + 1) % len(half)] += aimed * part
    return np.tile(half / 2, 2)
