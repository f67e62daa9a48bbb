"""What files hold of a plan and of a calibration. docs/file-format.md describes both."""

import math
from collections.abc import Iterable
from statistics import fmean
from typing import Annotated, Any, Literal

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field

from dfs_pulses.display import Displayed, Table, duration, measured

_Row = tuple[float, ...]


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class FringeRecord(_Record):
    """One vertex at one sensing time, with the source on or off.

    Attributes:
        vertex: its number. Those of checks follow the plan's own.
        time, duration: of the window and of the whole shot, in seconds.
        phases: how many settings it has.
        played: the k that is really played for the vertex, and for its opposite.
        contrast: as predicted.
        inverted: whether the stated hum inverts it, which the analysis pulse then undoes.
        fragile: whether that hum is strong enough to invert it.
        open_to_hum: whether hum that nobody has stated could do so, or stated hum in a lab whose
            positions and sensitivities are off.
        intact, quiet: the contrast without the hum that strays in that way, and without any noise
            or hum. They are None if `contrast` was measured.
    """

    vertex: int
    time: float
    cycles: int
    phases: int
    played: tuple[_Row, _Row]
    contrast: float
    duration: float
    source: bool = True
    check: bool = False
    inverted: bool = False
    fragile: bool = False
    open_to_hum: bool = False
    intact: float | None = None
    quiet: float | None = None


class SettingRecord(_Record):
    """A row of `estimation.settings.Settings`, as far as its fringe does not give it."""

    fringe: int
    theta: float
    sign: Literal[1, -1]


class PlanRecord(_Record):
    """`reach`, `scale` and `span` are those of `estimation.model.Model`.

    `checks` holds the k of the runs that test the model. A signal's phase is its coupling times
    k, the sensing time and `gain`. The clock's `grid` and `frame` are in ns. `pulse_bias` is
    the most that fields during the pulses add to a phase, in rad, if that is notable.
    """

    vertices: tuple[_Row, ...]
    rates: _Row
    lower_bound: float
    fringes: tuple[FringeRecord, ...]
    settings: tuple[SettingRecord, ...]
    reach: _Row
    scale: _Row
    span: tuple[_Row, ...]
    grid: int
    frame: int
    notes: tuple[str, ...]
    checks: tuple[_Row, ...] = ()
    gain: float = 1.0
    pulse_bias: float = 0.0


def even_settings(phases: Iterable[int]) -> tuple[SettingRecord, ...]:
    """For fringes with these numbers of analysis phases, evenly spaced around the circle.

    The far half of the circle plays -k at -θ, which is the same fringe. A phase error of the
    apparatus enters the two halves with opposite signs, and cancels.
    """
    return tuple(
        SettingRecord(
            fringe=fringe, theta=2 * math.pi * step / count, sign=1 if 2 * step < count else -1
        )
        for fringe, count in enumerate(phases)
        for step in range(count)
    )


class FringeCalibration(_Record):
    """One fringe's measured contrast, and the apparatus' phase `offset` in rad, with errors."""

    vertex: int
    time: float
    contrast: Annotated[float, Field(ge=0, le=1)]
    contrast_std: float
    offset: float
    offset_std: float


class Calibration(Displayed, _Record):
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
        fringes = [
            [
                str(fringe.vertex),
                duration(fringe.time),
                measured(fringe.contrast, fringe.contrast_std),
                measured(fringe.offset, fringe.offset_std, "rad"),
            ]
            for fringe in self.fringes
        ]
        detectors = [
            [str(number), *(f"{fmean(range(len(seen)), seen):.3g}" for seen in states)]
            for number, states in enumerate(zip(*self.counts, strict=True))
        ]
        title = f"Calibration of {self.date:%Y-%m-%d %H:%M %Z}" + f" ({self.file})" * bool(
            self.file
        )
        return [
            Table(title, ["vertex", "T", "contrast", "offset"], fringes),
            Table("Mean readings", ["detector", "of |0⟩", "of |1⟩"], detectors),
        ]
