"""The shape of a config file as users write it. Values whose unit depends on others stay raw."""

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from dfs_pulses.config.ion_chain import IonChain
from dfs_pulses.config.model import Dropout, InstrumentConfig, Name, RunOptions
from dfs_pulses.config.plain import in_array_unit
from dfs_pulses.config.sections import (
    Count,
    Hertz,
    Number,
    PositiveSeconds,
    Radians,
    Section,
    blame,
    fold_keys,
)

MAX_CYCLES = 64
_MAX_TABLES = 256  # of each kind; the planner has tighter limits, and explains them

_Row = Annotated[
    tuple[Number, ...],
    BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value]),
]
_Positions = tuple[Annotated[_Row, Field(min_length=1, max_length=3)], ...]
_Mains = Annotated[Hertz, Field(ge=1, le=1e4)]


def _trap_table(value: Any) -> Any:
    if not isinstance(value, dict | None):
        raise ValueError('write a table: { ions = 8, mass = 40, axial_frequency = "120 kHz" }')
    return value


class ArrayTable(Section):
    unit: str = ""
    positions: _Positions | None = None
    position_std: Any = None
    file: str | None = None
    ion_chain: Annotated[IonChain | None, BeforeValidator(_trap_table)] = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if sum(source is not None for source in (self.positions, self.file, self.ion_chain)) != 1:
            raise ValueError("give either `positions` or `file` or `ion_chain`")
        if self.ion_chain and not self.unit:
            raise ValueError('`ion_chain` needs a `unit` for x; add, say, unit = "um"')
        if len({len(position) for position in self.positions or ()}) > 1:
            raise ValueError("all positions need the same number of coordinates")
        return self


class SourceTable(Section):
    name: Name
    profile: str | None = None
    values: tuple[Number, ...] | None = None
    unit: str | None = None

    @model_validator(mode="after")
    def _one_shape(self) -> Self:
        if (self.profile is None) == (self.values is None):
            raise ValueError(f"{self.name!r} needs either `profile` or `values`")
        return self


class SignalTable(SourceTable):
    range: Any = None
    wander: Any = None
    correlation_time: PositiveSeconds | None = None


class NoiseTable(SourceTable):
    std: Any = None
    correlation_time: PositiveSeconds | None = None
    mean: Any = None
    mean_std: Any = None
    hum: Any = None


class FieldTable(SourceTable):
    name: Name = "unlisted"
    amplitude: Any


class ObjectiveTable(Section):
    weights: tuple[_Row, ...] | None = None


class SensingTable(Section):
    time: Any = None
    cycles: Annotated[Count, Field(le=MAX_CYCLES)] | None = None
    chop: bool = False
    check_share: Annotated[float, Field(strict=True, ge=0, le=0.9)] = 0.0
    frequency: Annotated[Hertz, Field(gt=0)] | None = None
    line_trigger: _Mains | None = None


class SimulationTable(Section):
    truth: dict[str, Any] = Field(default_factory=dict)
    noise_std: dict[str, Any] = Field(default_factory=dict)
    correlation_time: dict[str, PositiveSeconds] = Field(default_factory=dict)
    hum: dict[str, Any] = Field(default_factory=dict)
    hum_frequency: Annotated[Hertz, Field(gt=0)] = 50.0
    line_trigger: _Mains | None = None
    hum_phase: Radians | None = None
    phase_offset: Radians = 0.0
    positions: _Positions | None = None
    detunings: Any = None
    noise_mean: dict[str, Any] = Field(default_factory=dict)
    wander: dict[str, Any] = Field(default_factory=dict)
    drift: dict[str, Any] = Field(default_factory=dict)
    field: Annotated[tuple[FieldTable, ...], Field(max_length=_MAX_TABLES)] = ()
    dropout: Annotated[tuple[Dropout, ...], Field(max_length=_MAX_TABLES)] = ()
    platform: dict[str, Any] = Field(default_factory=dict)


class ConfigFile(Section):
    array: ArrayTable | None = None
    signal: Annotated[tuple[SignalTable, ...], Field(min_length=1, max_length=_MAX_TABLES)]
    noise: Annotated[tuple[NoiseTable, ...], Field(max_length=_MAX_TABLES)] = ()
    objective: ObjectiveTable = ObjectiveTable()
    sensing: SensingTable = SensingTable()
    platform: dict[str, Any] = Field(default_factory=dict)
    simulation: SimulationTable = SimulationTable()
    run: RunOptions = RunOptions()
    instrument: tuple[InstrumentConfig, ...] = ()

    @model_validator(mode="before")
    @classmethod
    def _positions_as_numbers(cls, data: dict[str, Any]) -> dict[str, Any]:
        """A position may carry its own unit. The array's unit is by default that of the first."""
        tables, unit = fold_keys(data), ""
        for name in "array", "simulation":
            if isinstance(tables.get(name), dict):
                table = tables[name] = fold_keys(tables[name])
                stated = str(table.get("unit", unit))
                with blame(f"{name}.positions", table.get("positions")):
                    table["positions"], unit = in_array_unit(table.get("positions"), stated)
                    if unit != stated and name == "simulation":
                        raise ValueError("they have a unit, so add array.unit as well")
                if name == "array":
                    table.setdefault("unit", unit)
        return tables
