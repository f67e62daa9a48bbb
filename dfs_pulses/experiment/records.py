"""What files hold of a plan and of a calibration. docs/file-format.md describes both."""

from typing import Annotated, Any, Literal

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field

_Row = tuple[float, ...]


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class FringeRecord(_Record):
    """One vertex at one sensing time. `played` holds the k of the vertex and of its opposite."""

    vertex: int
    time: float
    cycles: int
    phases: int
    played: tuple[_Row, _Row]
    contrast: float
    duration: float


class PlanRecord(_Record):
    """`reach`, `scale` and `span` are those of `estimation.model.Model`."""

    vertices: tuple[_Row, ...]
    rates: _Row
    lower_bound: float
    fringes: tuple[FringeRecord, ...]
    reach: _Row
    scale: _Row
    span: tuple[_Row, ...]
    grid: int
    frame: int
    notes: tuple[str, ...]


class FringeCalibration(_Record):
    vertex: int
    time: float
    contrast: Annotated[float, Field(ge=0, le=1)]
    contrast_std: float
    offset: float
    offset_std: float


class Calibration(_Record):
    """What `calibrate` measured, when, and the settings that it `holds_for`.

    counts[state][qubit][reading] is how often a qubit prepared in that state gave that reading.
    """

    version: Literal[1] = 1
    date: AwareDatetime
    holds_for: dict[str, Any]
    fringes: tuple[FringeCalibration, ...]
    counts: tuple[tuple[tuple[Annotated[int, Field(ge=0)], ...], ...], ...]
    warnings: tuple[str, ...] = ()
    file: str | None = Field(default=None, exclude=True)
