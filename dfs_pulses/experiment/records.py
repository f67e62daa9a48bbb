"""What a campaign file holds of its plan. docs/file-format.md describes it."""

import math
from collections.abc import Iterable
from typing import Literal

from pydantic import AliasChoices, BaseModel, ConfigDict, Field

from dfs_pulses.config.groups import Group, Partition

_Row = tuple[float, ...]


class Stored(BaseModel):
    """Frozen, and refused if it is incomplete."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class FringeRecord(Stored):
    """One group of one vertex at one sensing time, with the source on or off.

    The groups of a vertex follow each other in the list of fringes.

    Attributes:
        vertex: its number. Those of checks follow the plan's own.
        group: its place in that vertex's list of groups.
        time, duration: of the window and of the whole shot, in seconds.
        phases: how many analysis phases it has.
        played: the k that is really played for the vertex, and for its opposite; zero outside of
            the group.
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
    group: int = 0


class SettingRecord(Stored):
    """One program. `fringe` and the analysis phase `theta` are those of its first group.

    The other groups have the same phase, unless `thetas` lists one for each. The `turned` qubits
    get π more, which leaves each parity as it is.
    """

    fringe: int
    theta: float
    sign: Literal[1, -1]
    thetas: _Row = ()
    turned: Group = ()


class Aim(Stored):
    """All planned settings once more, under new numbers, from the shot `first_shot` on.

    In them, each fringe's analysis phases are greater by its entry in `shifts`, in rad.
    """

    first_shot: int
    shifts: _Row


class PlanRecord(Stored):
    """`reach`, `scale` and `span` are those of `estimation.model.Model`.

    `checks` holds the k of the runs that test the model. A signal's phase is its coupling times
    k, the sensing time and `waveform_factor`. The clock's `grid` and `frame` are in ns.
    `pulse_bias` is the most that fields during the pulses add to a phase, in rad, if notable.
    `groups` has those of each vertex and check, or is empty for one GHZ state of all sensors.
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
    waveform_factor: float = Field(1.0, validation_alias=AliasChoices("waveform_factor", "gain"))
    pulse_bias: float = 0.0
    groups: tuple[Partition, ...] = ()
    aims: tuple[Aim, ...] = ()

    @property
    def partitions(self) -> tuple[Partition, ...]:
        """The groups of each vertex, and then of each check."""
        whole = (tuple(range(len(self.vertices[0]))),)
        return self.groups or (whole,) * (len(self.vertices) + len(self.checks))


def even_settings(phases: Iterable[int], first: int = 0) -> tuple[SettingRecord, ...]:
    """For the fringes from `first` on, with so many analysis phases evenly around the circle.

    The far half of the circle plays -k at -θ, which is the same fringe. A phase error of the
    apparatus enters the two halves with opposite signs, and cancels.
    """
    return tuple(
        SettingRecord(
            fringe=fringe, theta=2 * math.pi * step / count, sign=1 if 2 * step < count else -1
        )
        for fringe, count in enumerate(phases, first)
        for step in range(count)
    )
