"""Fringes that hum or the apparatus may have turned upside down, which passes for a phase of π."""

from collections.abc import Iterator

import numpy as np

from dfs_pulses.estimation.fringes import TINY, less_reference, project, wrapped
from dfs_pulses.estimation.inversion import EVIDENCE_TO_TRUST, intact_contrast, undecided
from dfs_pulses.forecast.locked_hum import sign_slack
from dfs_pulses.health.record import SIGMAS, Finding, Record

_MAY_BE_INVERTED = 0.6  # of the intact contrast, with a margin over the 0.403 that hum leaves
_SUSPECT_SIGMAS = 3.0  # how surely a contrast must fall short
_APPARATUS_PHASE = 0.3  # rad: a larger one shows that the apparatus' phase was never set to zero


def test_inversion(record: Record) -> list[Finding] | None:
    """A fringe and its reference would both be inverted, which cancels."""
    if (record.model.reference[record.model.longest] >= 0).all():
        return None
    return [*_by_hum(record), *_by_apparatus(record)]


def _by_hum(record: Record) -> Iterator[Finding]:
    model, fringes = record.model, record.conclusion.fringes
    intact = intact_contrast(model, fringes)
    low = fringes.contrast < _MAY_BE_INVERTED * intact
    low &= (intact - fringes.contrast) * fringes.tested**0.5 > _SUSPECT_SIGMAS
    low |= model.fragile
    low[model.checks] = False
    if low.any():
        yield Finding(
            "inverted fringe",
            f"The fringe of {model.names[np.flatnonzero(low)[-1]]} may be inverted, which would "
            "pass for a signal: hum can invert a fringe that has lost this much contrast. State "
            "the `hum`, or try sensing.cycles = 4, 8 or 16. If the pulses are at fault, "
            "`calibrate` shows that and ends this warning. If you know of another cause, enter "
            "platform.contrast.",
        )
    open_ = np.flatnonzero(undecided(model, fringes, EVIDENCE_TO_TRUST))
    if len(open_) and not record.conclusion.ambiguous:
        yield Finding(
            "too short",
            f"The contrast of {model.names[open_[-1]]} is not yet known well enough to rule out "
            "that hum has inverted it. Take more shots.",
        )


def apparatus_phase(record: Record) -> float | None:
    """In rad, if it is surely large in some fringe or in all. It may be half a turn more.

    The settings that play -k see that phase with the other sign. It shrinks the fringe by its
    cosine, so the difference of the two halves gives its tangent, which is blind to half turns.
    """
    model, conclusion = record.model, record.conclusion
    probes, contrast = model.probes, conclusion.fringes.contrast[model.probes.fringe]
    seen = project(conclusion.tally.by_probe, conclusion.foretold[probes.fringe])
    top = model.top[probes.fringe]
    terms = probes.sign * contrast * seen.phase_score(contrast), contrast**2 * seen.across_weight
    score, information = (np.append(np.bincount(top, term), term.sum()) + TINY for term in terms)
    surely = np.abs(score) / information - SIGMAS / np.sqrt(information)
    if np.arctan(surely.max()) < _APPARATUS_PHASE + sign_slack(record.experiment).max():
        return None
    return float(np.arctan((score / information)[surely.argmax()]))


def _by_apparatus(record: Record) -> Iterator[Finding]:
    model = record.model
    # It does no harm if the ranges leave the signals no room to make up for half a turn.
    other = np.abs(wrapped(model.slopes[model.longest] @ record.conclusion.value + np.pi))
    std = np.sqrt(less_reference(record.conclusion.fringes, model.reference)[1][model.longest])
    if (other < model.reach + SIGMAS * std).all() and (phase := apparatus_phase(record)):
        yield Finding(
            "inverted fringe",
            f"The apparatus adds a phase of about {phase:.2f} rad, or half a turn more, which "
            "would invert every fringe. `calibrate` tells the two apart.",
        )
