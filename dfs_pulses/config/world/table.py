"""From the [simulation] table to the simulated lab's world. The config's beliefs are defaults."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from dfs_pulses import units
from dfs_pulses.config.groups import disjoint
from dfs_pulses.config.model import Dropout, Noise, Signal, Simulation, Source, UnlistedField
from dfs_pulses.config.platform import Platform, each
from dfs_pulses.config.schema import ConfigFile, FieldTable, SimulationTable
from dfs_pulses.config.sections import blame
from dfs_pulses.config.sources import Sensors, as_list, hum_lines
from dfs_pulses.errors import InputError, suggest


def make_simulation(
    file: ConfigFile,
    sensors: Sensors,
    signals: Sequence[Signal],
    noises: Sequence[Noise],
    platform: Platform,
    ratio: tuple[float, ...] | None,
) -> Simulation:
    """`platform` holds the lab's true figures, and `ratio` is that of `sensitivity_ratio`."""
    table = file.simulation
    line_trigger = table.line_trigger or file.sensing.line_trigger
    if table.hum_phase is not None and not (line_trigger or file.sensing.frequency):
        raise InputError(
            "simulation.hum_phase is the phase of hum that is locked to the shots, which needs a "
            "line_trigger or sensing.frequency; add one, or remove hum_phase"
        )

    def by_name(
        key: str,
        sources: Sequence[Source],
        defaults: Sequence[Any],
        read: Callable[[Any, str], Any],
    ) -> tuple[Any, ...]:
        """One entry a source: what the table gives under `key` and its name, or its default."""
        values = list(defaults)
        places = {source.name.casefold(): index for index, source in enumerate(sources)}
        for name, value in getattr(table, key).items():
            with blame(f"simulation.{key}.{name}", value):
                if (index := places.get(name.strip().casefold())) is None:
                    raise ValueError(f"no such field; {suggest(name, [s.name for s in sources])}")
                values[index] = read(value, sources[index].unit)
        return tuple(values)

    def lines(value: Any, unit: str) -> Any:
        if isinstance(value, Mapping):
            return hum_lines(value, unit)
        return ((table.hum_frequency, _size(value, unit)),)

    both: list[Signal | Noise] = [*signals, *noises]
    count = len(signals)
    times = by_name("correlation_time", both, [s.correlation_time for s in both], lambda t, _: t)
    drifts = by_name("drift", both, [0.0] * len(both), _per_second)
    wander = by_name("wander", signals, [signal.wander or 0.0 for signal in signals], _size)
    hum = by_name("hum", noises, [noise.hum for noise in noises], lines)
    for signal, size, time in zip(signals, wander, times, strict=False):
        if size and time is None:
            raise InputError(
                f"simulation.wander.{signal.name} needs a correlation time; give one under "
                "simulation.correlation_time"
            )
    world = Simulation(
        truth=by_name("truth", signals, [0.0] * count, units.quantity),
        wander=wander,
        wander_time=times[:count],
        drift=drifts[:count],
        noise_std=by_name("noise_std", noises, [noise.std or 0.0 for noise in noises], _size),
        correlation_time=times[count:],
        noise_mean=by_name("noise_mean", noises, [noise.mean for noise in noises], units.quantity),
        noise_drift=drifts[count:],
        hum=tuple(dict(source).get(table.hum_frequency, 0.0) for source in hum),
        hum_frequency=table.hum_frequency,
        hum_lines=tuple(tuple(x for x in source if x[0] != table.hum_frequency) for source in hum),
        phase_offset=table.phase_offset,
        platform=platform,
        positions=_positions(table, sensors),
        sensitivity_ratio=ratio,
        detunings=_detunings(table, sensors.count),
        fields=tuple(_field(entry, sensors) for entry in table.field),
        line_trigger=line_trigger,
        hum_phase=table.hum_phase,
        dropouts=tuple(_dropout(*entry, platform) for entry in enumerate(table.dropout)),
    )
    with blame("simulation.positions", table.positions):
        for source in (*both, *world.fields) if table.positions else ():
            world.true_coupling(source)  # a profile may have a pole at a true position
    return world


def sensitivity_ratio(true: Any, believed: Any, qubits: int) -> tuple[float, ...] | None:
    """Each qubit's true sensitivity over the believed one, both as the config writes them."""
    if true is None:
        return None
    with blame("simulation.platform.sensitivity", true):
        unit = units.split(as_list(believed)[0], "GHz/T")[1]
        real, assumed = (
            np.array(each("it", tuple(units.quantity(item, unit) for item in as_list(x)), qubits))
            for x in (true, believed)
        )
        if not assumed.all():
            raise ValueError("it cannot replace a platform.sensitivity of zero")
        return tuple((real / assumed).tolist())


def _size(value: Any, unit: str) -> float:
    if (number := units.quantity(value, unit)) < 0:
        raise ValueError("it cannot be negative")
    return number


def _per_second(value: Any, unit: str) -> float:
    return units.quantity(value, f"{unit}/s" if unit else "")


def _positions(table: SimulationTable, sensors: Sensors) -> Any:
    """Coordinates that the table leaves out stay as the array has them."""
    if table.positions is None:
        return None
    if sensors.positions is None:
        raise InputError("simulation.positions needs an [array], whose positions it replaces")
    if len(table.positions) != sensors.count:
        raise InputError(
            f"simulation.positions has {len(table.positions)} entries for {sensors.count} "
            "sensors; give one each"
        )
    return [
        [*true, *believed[len(true) :]]
        for true, believed in zip(table.positions, sensors.positions.tolist(), strict=True)
    ]


def _detunings(table: SimulationTable, qubits: int) -> tuple[float, ...] | None:
    if table.detunings is None:
        return None
    with blame("simulation.detunings", table.detunings):
        hertz = tuple(units.quantity(item, "Hz") for item in as_list(table.detunings))
        return each("it", hertz, qubits)


def _dropout(index: int, dropout: Dropout, platform: Platform) -> Dropout:
    """A detector that several qubits share goes dark for all of them."""
    key = f"simulation.dropout[{index}]"
    if dropout.kind == "gate" and platform.preparation == "product":
        raise InputError(f'{key}: with preparation = "product" there is no gate that could fail')
    if dropout.qubits is None:
        return dropout
    try:
        struck = set(disjoint(f"{key}.qubits", (dropout.qubits,), platform.qubits)[0])
    except ValueError as error:
        raise InputError(str(error)) from None
    if dropout.kind == "detector":
        struck.update(*(shared for shared in platform.detectors if struck.intersection(shared)))
    return dropout.model_copy(update={"qubits": tuple(sorted(struck))})


def _field(entry: FieldTable, sensors: Sensors) -> UnlistedField:
    key = "simulation.field"
    with blame(f"{key}: amplitude", entry.amplitude):
        unit = "" if sensors.natural else entry.unit or units.split(entry.amplitude, "nT")[1]
        amplitude = units.quantity(entry.amplitude, unit)
    return UnlistedField(**sensors.shape(key, entry, unit), amplitude=amplitude)
