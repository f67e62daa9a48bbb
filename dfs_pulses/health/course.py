"""The signals in each piece of a campaign that has drifted: for the advice, and for plots."""

import numpy as np

from dfs_pulses.arrays import Complexes, Floats
from dfs_pulses.estimation.fringes import TINY, fit_fringes, project
from dfs_pulses.estimation.ladder import count_turns
from dfs_pulses.health.record import Record

_STEPS = np.linspace(-np.pi, np.pi, 33)[:, None]  # rad, that a phase may move from piece to piece
_PLACED = 0.5  # rad²: a piece whose phase is known less well cannot be placed on the circle
_MOST_PIECES = 0.5  # a rung that is placed in this share of the pieces is as good as any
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
    phase = phase[:, :-1] - phase[:, model.reference]
    variance = variance[:, :-1] + variance[:, model.reference]

    early = record.sums[:, : -(-record.stretches // _BEGINNING)].sum(axis=1)
    at_first = count_turns(model, fit_fringes(early, np.arange(len(model.time))))
    tops = []
    for index, rungs in enumerate(model.rungs):
        # The longest rung that is placed in most pieces is joined to the ladder by whole turns.
        placed = variance[:, rungs] < _PLACED
        how_often = np.minimum(placed.mean(axis=0), _MOST_PIECES)
        rung = np.flatnonzero(how_often == how_often.max())[-1]
        fringe, share = rungs[rung], model.time_share[rungs[rung]]
        start = at_first.phase[index] * share
        turns = np.rint((start - phase[placed[:, rung].argmax(), fringe]) / (2 * np.pi))
        tops.append(
            ((phase[:, fringe] + 2 * np.pi * turns) / share, variance[:, fringe] / share**2)
        )
    phases, variances = np.array(tops).transpose(1, 2, 0)
    return phases @ conclusion.response.T, np.sqrt(variances @ conclusion.response.T**2)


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
        for _ in range(2):  # Newton's steps from that grid
            seen = project(piece, phase)
            information = contrast**2 * seen.across_weight
            phase = phase + contrast * seen.phase_score(contrast) / (information + 1)
        found.append((phase, 1 / (information + TINY)))
    phases, variances = np.array(found).transpose(1, 0, 2)
    return phases, variances
