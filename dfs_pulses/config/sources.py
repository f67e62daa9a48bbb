"""From a [[signal]] or [[noise]] table to a field shape, and each qubit's shift in it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dfs_pulses import units
from dfs_pulses.arrays import Floats
from dfs_pulses.config import profiles
from dfs_pulses.config.model import HumLines, Noise, Signal
from dfs_pulses.config.platform import each
from dfs_pulses.config.schema import NoiseTable, SignalTable, SourceTable
from dfs_pulses.config.sections import blame
from dfs_pulses.errors import InputError

_NATURAL_SHIFT = 2.0  # the paper's H = B σz shifts the qubit by 2B
_LARGEST_VALUE = 1e100  # of a profile, so that variances cannot overflow


@dataclass(frozen=True)
class Sensors:
    """What turns a shape into shifts: `positions` (count, 3), and the `sensitivity` as written.

    In `natural` units, amplitudes are plain numbers.
    """

    count: int
    positions: Floats | None
    length_unit: str
    sensitivity: Any
    natural: bool

    def shape(self, key: str, entry: SourceTable, unit: str) -> dict[str, Any]:
        """The fields that every `Source` has. `key` names the table in messages."""
        values, response = self._values(key, entry), self._response(key, unit)
        return {
            "name": entry.name,
            "unit": unit,
            "values": values,
            "coupling": values * response,
            "profile": entry.profile and "".join(entry.profile.lower().replace("^", "**").split()),
            "response": response,
        }

    def _values(self, key: str, entry: SourceTable) -> Floats:
        if entry.profile is None:
            if not entry.values or len(entry.values) != self.count:
                raise InputError(
                    f"{key}: {len(entry.values or ())} values for {self.count} sensors; "
                    "give one each"
                )
            return np.array(entry.values)
        with blame(f"{key}: profile", entry.profile):
            if self.positions is None:
                raise ValueError("a profile needs positions; add [array], or give `values`")
            values = profiles.evaluate(entry.profile, self.positions)
            if np.abs(values).max() >= _LARGEST_VALUE:
                raise ValueError("its values are too large; scale it down")
            return values

    def _response(self, key: str, unit: str) -> Floats:
        """Each qubit's shift in rad/s for one `unit`: the only conversion to lab units."""
        if self.natural:
            return np.full(self.count, _NATURAL_SHIFT)
        with blame(f"{key}: unit", unit):
            if (hertz := self._hertz(unit)) is not None:  # a frequency is the shift itself
                return np.full(self.count, 2 * np.pi * hertz)
            if self.sensitivity is None:
                raise ValueError("add [platform] with a preset or a sensitivity to this field")
        with blame("platform.sensitivity", self.sensitivity):
            shifts = []
            for item in as_list(self.sensitivity):
                number, per_field = units.split(item, "GHz/T")
                if (hertz := self._hertz(unit, per_field)) is None:
                    raise ValueError(
                        f"its dimension does not fit the unit {unit!r} of {key}: their product "
                        "must be in Hz or rad/s, or in that per length to some power"
                    )
                shifts.append(2 * np.pi * (number * hertz))
            return np.array(each("it", tuple(shifts), self.count))

    def _hertz(self, unit: str, per_field: str = "") -> float | None:
        if (found := units.shift(unit, per_field, self.length_unit)) is None:
            return None
        hertz, length_power = found
        if length_power and not self.length_unit:
            raise ValueError(f"{unit!r} is a field per length, which needs [array] with a `unit`")
        return hertz

    def field_unit(self, unit: str) -> str:
        """The nT of nT/um. A unit that is no field per length stays as it is."""
        if self.natural:
            return unit
        per_field = units.split(as_list(self.sensitivity or "1 Hz/T")[0], "GHz/T")[1]
        found = units.shift(unit) or units.shift(unit, per_field)
        return unit.rpartition("/")[0].strip() or unit if found and found[1] else unit


def make_signal(entry: SignalTable, sensors: Sensors) -> Signal:
    """The signal that a [[signal]] table describes."""
    key, unit = f"signal {entry.name!r}", (entry.unit or "").strip()
    shape = sensors.shape(key, entry, unit)
    wander = positive(f"{key}: wander", entry.wander, unit)
    if (wander is None) != (entry.correlation_time is None):
        raise InputError(f"{key}: `wander` and `correlation_time` go together; give both")
    size = positive(f"{key}: range", entry.range, unit)
    return Signal(**shape, range=size, wander=wander, correlation_time=entry.correlation_time)


def make_noise(entry: NoiseTable, sensors: Sensors, signal_unit: str) -> Noise:
    """The source that a [[noise]] table describes. `signal_unit` is that of the first signal."""
    key = f"noise {entry.name!r}"
    unit = entry.unit.strip() if entry.unit else _default_unit(entry, sensors, signal_unit)
    shape = sensors.shape(key, entry, unit)
    std = positive(f"{key}: std", entry.std, unit)
    if entry.correlation_time and std is None:
        raise InputError(f"{key}: a correlation_time needs a `std` too")
    with blame(f"{key}: mean", entry.mean):
        mean = 0.0 if entry.mean is None else units.quantity(entry.mean, unit)
    with blame(f"{key}: hum", entry.hum):
        hum = () if entry.hum is None else hum_lines(entry.hum, unit)
    with blame(f"{key}: mean_std", entry.mean_std):
        mean_std = None if entry.mean_std is None else units.quantity(entry.mean_std, unit)
        if mean_std is not None and mean_std < 0:
            raise ValueError("it cannot be negative")
    if mean_std is not None and std is None:
        raise InputError(f"{key}: mean_std lets this source leak, so it needs a `std` too")
    return Noise(
        **shape,
        std=std,
        correlation_time=entry.correlation_time,
        mean=mean,
        mean_std=mean_std,
        hum=hum,
    )


def _default_unit(entry: NoiseTable, sensors: Sensors, signal_unit: str) -> str:
    """The first signal's field unit, unless the noise's strength is written in another kind."""
    unit = sensors.field_unit(signal_unit)
    lines = list(entry.hum.values()) if isinstance(entry.hum, Mapping) else []
    strengths = [value for value in (entry.std, entry.mean, *lines) if value is not None]
    if sensors.natural or not strengths:
        return unit
    try:
        written = units.split(strengths[0], unit)[1]
        per_length = sensors.field_unit(written) != written
        return written if per_length else unit
    except ValueError:
        return unit  # the caller's own conversion names the key


def hum_lines(table: Any, unit: str) -> HumLines:
    """From a table such as { "50 Hz" = "1.8 nT" }. Raises ValueError."""
    if not isinstance(table, Mapping):
        raise ValueError('give peak amplitudes by frequency, such as { "50 Hz" = "1.8 nT" }')
    lines = {
        units.quantity(frequency, "Hz"): units.quantity(amplitude, unit)
        for frequency, amplitude in table.items()
    }
    if len(lines) < len(table):
        raise ValueError("a frequency is given twice; keep one")
    if any(frequency <= 0 or amplitude < 0 for frequency, amplitude in lines.items()):
        raise ValueError("frequencies must be above zero, and amplitudes cannot be negative")
    return tuple(sorted(lines.items()))


def positive(key: str, value: Any, unit: str) -> float | None:
    """An optional quantity in `unit`, which must be above zero."""
    if value is None:
        return None
    with blame(key, value):
        if (number := units.quantity(value, unit)) <= 0:
            raise ValueError("it must be greater than zero")
        return number


def as_list(value: Any) -> list[Any]:
    """A key that takes one value or a list of them, as a list."""
    return list(value) if isinstance(value, list | tuple) else [value]
