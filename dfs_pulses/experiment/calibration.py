"""What a calibration has measured. docs/file-format.md describes its file."""

from itertools import groupby
from statistics import fmean
from typing import Annotated, Any, Literal

from pydantic import AwareDatetime, Field

from dfs_pulses.display import Displayed, Table, duration, measured
from dfs_pulses.experiment.records import Stored


class FringeCalibration(Stored):
    """One fringe's measured contrast, and the apparatus' phase `offset` in rad, with errors."""

    vertex: int
    time: float
    contrast: Annotated[float, Field(ge=0, le=1)]
    contrast_std: float
    offset: float
    offset_std: float


class Calibration(Displayed, Stored):
    """What `calibrate` measured.

    Attributes:
        version: of the file's format. Version 2 has `echo_share`.
        date: when it was measured.
        holds_for: the settings under which it may be used.
        fringes: each fringe's `vertex`, `time`, `contrast` and phase `offset`, with their errors.
        counts: counts[state][detector][reading] is how often a detector gave that reading with
            all qubits in that state.
        echo_share: the contrast of a run that feels no field, over its predicted contrast.
        warnings: what looked wrong.
        file: where it was saved.
    """

    version: Literal[1, 2] = 1
    date: AwareDatetime
    holds_for: dict[str, Any]
    fringes: tuple[FringeCalibration, ...]
    counts: tuple[tuple[tuple[Annotated[int, Field(ge=0)], ...], ...], ...]
    echo_share: Annotated[float, Field(ge=0)] | None = None
    warnings: tuple[str, ...] = ()
    file: str | None = Field(default=None, exclude=True)

    def to_dict(self) -> dict[str, Any]:
        """What `calibrate --json` prints."""
        return self.model_dump(mode="json") | {"file": self.file}

    def tables(self) -> list[Table]:
        """The fringes, and each detector's mean reading."""
        # A vertex has several fringes at one time if it has groups, or a chopped source.
        runs = groupby(self.fringes, key=lambda fringe: (fringe.vertex, fringe.time))
        fringes = [
            [
                str(fringe.vertex),
                duration(fringe.time),
                str(place),
                measured(fringe.contrast, fringe.contrast_std),
                measured(fringe.offset, fringe.offset_std, "rad"),
            ]
            for _, own in runs
            for place, fringe in enumerate(own)
        ]
        detectors = [
            [str(number), *(f"{fmean(range(len(seen)), seen):.3g}" for seen in states)]
            for number, states in enumerate(zip(*self.counts, strict=True))
        ]
        title = f"Calibration of {self.date:%Y-%m-%d %H:%M %Z}" + f" ({self.file})" * bool(
            self.file
        )
        return [
            Table(title, ["vertex", "T", "fringe", "contrast", "offset"], fringes),
            Table("Mean readings", ["detector", "of |0⟩", "of |1⟩"], detectors),
        ]
