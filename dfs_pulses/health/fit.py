"""Phases that the model cannot explain: of checks, of spare vertices, and of short rungs."""

from collections.abc import Iterator

import numpy as np

from dfs_pulses.arrays import Bools
from dfs_pulses.estimation.fringes import CLEAR, less_reference, wrapped
from dfs_pulses.forecast.locked_hum import rung_slack
from dfs_pulses.health.record import SIGMAS, Finding, Record

_RUNG_TOLERANCE = 0.1  # rad: pulses add phases of this order, which do not grow with the window


def test_fit(record: Record) -> list[Finding] | None:
    """It takes more measured phases than there are signals."""
    model, conclusion = record.model, record.conclusion
    of_counted_ladder = np.isin(model.top, model.longest[conclusion.spare.counted])
    rungs = of_counted_ladder & (model.time_share < 1) & (conclusion.fringes.significance > CLEAR)
    if not (record.scatter.points or rungs.any()):
        return None
    return [*_scattered(record), *_rungs_disagree(record, rungs)]


def _scattered(record: Record) -> Iterator[Finding]:
    scatter = record.scatter
    if scatter.unexplained:
        yield Finding(
            "poor fit",
            f"Runs whose result is known scatter more than the stated uncertainties explain "
            f"(χ² = {scatter.chi2:.0f} for {scatter.points} points). Wrong positions, detunings or "
            "a field that the config does not list would do that. State them, or use `chop`.",
        )
    if scatter.unexplained and scatter.shift:
        yield Finding(
            "poor fit",
            f"The systematic error allows for a steady shift of {scatter.shift / 2 / np.pi:.2g} Hz "
            "rms at each qubit; a smooth unlisted field could do more harm than that.",
        )


def _rungs_disagree(record: Record, rungs: Bools) -> Iterator[Finding]:
    """A field's phase grows in proportion to the window. That of an inverted fringe does not."""
    model, fringes = record.model, record.conclusion.fringes
    miss = np.abs(wrapped(fringes.phase - record.conclusion.foretold))
    allowed = _RUNG_TOLERANCE + rung_slack(record.experiment)
    _, variance, _ = less_reference(fringes, model.reference)
    for fringe in np.flatnonzero(rungs & (miss > allowed + SIGMAS * np.sqrt(variance)))[:1]:
        yield Finding(
            "poor fit",
            f"The phase of {model.names[fringe]} misses by {miss[fringe]:.2g} rad what the longest "
            "time gives. A drift would do that, and so would an apparatus that inverts the "
            "fringes, which `calibrate` finds.",
        )
