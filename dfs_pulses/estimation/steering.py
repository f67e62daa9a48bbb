"""The rate of each setting in the next round. Vertices keep their planned rates."""

import cmath
import math

import numpy as np

from dfs_pulses.arrays import Floats
from dfs_pulses.estimation.model import Model
from dfs_pulses.estimation.phasors import Phasors

_CERTAIN = 30.0  # (contrast / its error)² at which a wrong fringe is no longer a concern
_RUNG_SHARE = 0.003  # each short rung keeps this share of its vertex's shots, as a check
_CONTRAST_SHARE = 0.01  # and this share keeps watch on the contrast


def steer(model: Model, phasors: Phasors, shots: int, efficiency: float) -> Floats:
    """Rates (settings,) for a round of `shots`, each of which adds `efficiency` to Σ Λ²."""
    # Shots that measure the contrast are lost to the phase. So at the longest time, take only
    # enough to keep the chance of a misread fringe, exp(-significance / 2), out of the error bar.
    wanted = np.full(len(model.phases), _CERTAIN)
    wanted[model.longest] = np.maximum(12, 2 * np.log(20 / phasors.variance[model.longest]))
    # The information that each fringe still lacks along its phasor; it grows by half at most.
    lack = np.clip(wanted / (phasors.significance + 1e-12) - 1, 0, 0.5)
    lack = (lack * phasors.radial + 2 * (lack > 0)) / (
        efficiency * shots * model.rates[model.vertex]
    )
    rates = []
    for vertex, last in enumerate(model.longest):
        rungs = np.flatnonzero(model.vertex == vertex)
        # Phases spread evenly around the circle give half their information to the contrast.
        shares = np.maximum(2 * lack[rungs], _RUNG_SHARE)
        shares[-1] = max(
            1 - shares[:-1].sum(), min(shares[-1], shares[:-1].mean() if len(rungs) > 1 else 1)
        )
        shares /= shares.sum()
        for fringe, share in zip(rungs, shares, strict=True):
            spread = np.full(model.phases[fringe], 1 / model.phases[fringe])
            if fringe == last and phasors.significance[last] > 6:
                budget = efficiency * shots * model.rates[vertex] * share
                spread = _around_the_slope(
                    len(spread),
                    cmath.phase(phasors.value[last]),
                    min(0.5, max(_CONTRAST_SHARE, lack[last] / share)),
                    phasors.skew[last] / budget,
                )
            rates.append(spread * share * model.rates[vertex])
    return np.concatenate(rates)


def _around_the_slope(phases: int, phase: float, for_contrast: float, skew: float) -> Floats:
    """Chances of the analysis phases that give exp(2i (φ + θ)) a chosen mean.

    At the steepest point that is -1. Its real part sets the share of information that goes to the
    contrast. Its imaginary part cancels the `skew` so far, so that the error of the contrast stays
    out of the phase. Opposite phases get equal chances, which cancels readout bias and offsets.
    """
    wanted = complex(2 * for_contrast - 1, -min(0.6, max(-0.6, skew)))
    place = (cmath.phase(wanted) / 2 - phase) / (2 * math.pi) * phases
    below, part = math.floor(place), place % 1
    reached = abs(1 - part + part * cmath.exp(4j * math.pi / phases))
    aimed = min(1.0, abs(wanted) / max(reached, 1e-9))
    half = np.full(phases // 2, (1 - aimed) / (phases // 2))
    half[below % len(half)] += aimed * (1 - part)
    half[(below + 1) % len(half)] += aimed * part
    return np.tile(half / 2, 2)
