"""The signals in each piece of a campaign that has drifted: for the advice, and for plots."""

import math

import numpy as np

from dfs_pulses.arrays import Complexes, Floats
from dfs_pulses.estimation.fringes import TINY, fit_fringes, project
from dfs_pulses.estimation.ladder import count_turns
from dfs_pulses.health.record import Record

_STEPS = np.linspace(-np.pi, np.pi, 33)[:, None]  # rad, that a phase may move from piece to piece
_BEGINNING = 16  # the ladder counts the turns in the first of so many pieces


def course(record: Record, pieces: int) -> tuple[Floats, Floats]:
    """The amplitudes (pieces, s) and their errors, in the `record.pieces` of that number.

    A fringe that motion has washed out in the whole campaign still has its contrast in a piece.
    """
    model, conclusion = record.model, record.conclusion
    contrast = np.maximum(conclusion.fringes.contrast, model.contrast) + TINY
    sums = np.add.reduceat(record.sums, record.pieces(pieces), axis=1)
    phase, variance = _follow(sums, conclusion.foretold, contrast)
    phase, variance = (np.pad(x, ((0, 0), (0, 1))) for x in (phase, variance))  # for no reference
    tops, references = model.longest, model.reference[model.longest]
    phase = phase[:, tops] - phase[:, references]
    variance = variance[:, tops] + variance[:, references]

    # Following leaves the whole turns open. The ladder fixes them, before the field has moved far.
    early = record.sums[:, : math.ceil(record.stretches / _BEGINNING)].sum(axis=1)
    at_first = count_turns(model, fit_fringes(early, np.arange(len(model.time)))).phase
    phase += 2 * np.pi * np.rint((at_first - phase[0]) / (2 * np.pi))
    return phase @ conclusion.response.T, np.sqrt(variance @ conclusion.response.T**2)


def _follow(sums: Complexes, phase: Floats, contrast: Floats) -> tuple[Floats, Floats]:
    """(pieces, F) each fringe's likeliest phase near that of the piece before, and its variance.

    Steering leaves a piece with too few tests to fit its contrast too, so that is held fixed. The
    piece before counts as a measurement with an error of 1 rad.
    """
    found = []
    for piece in sums.transpose(1, 0, 2):
        trial = project(piece[:, None], phase + _STEPS)
        likelihood = trial.log_likelihood(contrast) - _STEPS**2 / 2
        phase = phase + _STEPS[likelihood.argmax(axis=0), 0]
        seen = project(piece, phase)  # for Newton's step from that grid
        information = contrast**2 * seen.across_weight
        phase = phase + contrast * seen.phase_score(contrast) / (information + 1)
        found.append((phase, 1 / (information + TINY)))
    phases, variances = np.array(found).transpose(1, 0, 2)
    return phases, variances
