"""The resolved config: frozen, complete, and stored as JSON in every campaign file.

Times are in seconds. An amplitude is in the unit of its own signal or noise source.
"""

from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, ConfigDict, Field

from dfs_pulses.arrays import Floats
from dfs_pulses.config.platform import Platform
from dfs_pulses.config.sections import Count, Lower, PositiveSeconds, Section


def _printable(name: str) -> str:
    if not name.strip() or not name.isprintable() or len(name) > 100:
        raise ValueError("a name has 1 to 100 printable characters")
    return name.strip()


Name = Annotated[str, AfterValidator(_printable)]


class Source(Section):
    """A field shape. `coupling` is each qubit's shift in rad/s for an amplitude of one `unit`."""

    name: str
    unit: str
    values: tuple[float, ...]
    coupling: tuple[float, ...]


class Signal(Source):
    range: float | None = None


class Noise(Source):
    """Without a `correlation_time`, the amplitude holds still during a shot."""

    std: float | None = None
    correlation_time: float | None = None


class Simulation(Section):
    """What the simulated lab holds, with one entry a signal or a noise source."""

    truth: tuple[float, ...]
    noise_std: tuple[float, ...]
    correlation_time: tuple[float | None, ...]
    hum: tuple[float, ...]
    hum_frequency: float
    phase_offset: float
    platform: Platform


class RunOptions(Section):
    shots: Count = 10_000
    block_shots: Count | None = None
    retries: Annotated[int, Field(strict=True, ge=0, le=100)] = 3
    timeout: PositiveSeconds = 10.0


class InstrumentConfig(Section):
    """One `[[instrument]]` table.

    `wiring` maps a program's channels (for an AWG) or measurements (for a detector) to the
    instrument's connectors. The leader starts by itself; all other AWGs wait for its trigger.
    """

    model_config = ConfigDict(extra="allow")

    name: Name
    driver: Annotated[str, Lower]
    node: Name = "lab"
    leader: bool = False
    wiring: dict[Annotated[str, Lower], str | int]

    @property
    def options(self) -> dict[str, Any]:
        """The table's other keys as the user wrote them, for the driver to validate."""
        return dict(self.model_extra or {})


class Config(Section):
    """A validated config. Make one with `load_config`."""

    positions: tuple[tuple[float, float, float], ...] | None
    position_unit: str
    signals: tuple[Signal, ...]
    noises: tuple[Noise, ...]
    weights: tuple[tuple[float, ...], ...]
    sensing_time: float
    cycles: int | None
    platform: Platform
    simulation: Simulation
    run: RunOptions
    instruments: tuple[InstrumentConfig, ...]
    path: str | None = Field(default=None, exclude=True)

    @property
    def qubits(self) -> int:
        return self.platform.qubits

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(signal.name for signal in self.signals)

    @property
    def signal_coupling(self) -> Floats:
        """(signals, qubits)"""
        return np.array([signal.coupling for signal in self.signals])

    @property
    def noise_coupling(self) -> Floats:
        """(noise sources, qubits)"""
        return np.array([noise.coupling for noise in self.noises]).reshape(-1, self.qubits)
