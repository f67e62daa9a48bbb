"""The keys and the wiring rules that drivers share."""

import re
from collections.abc import Collection, Mapping, Sequence
from fractions import Fraction
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
from pydantic import AfterValidator, Field

from dfs_drivers.common.lowering import Runs, to_runs
from dfs_pulses import units
from dfs_pulses.config.sections import Hertz, Lower, Section, blame, fold_keys
from dfs_pulses.errors import InputError, suggest
from dfs_pulses.instruments import InstrumentConfig

if TYPE_CHECKING:
    from qupulse.program.loop import Loop


def _host(text: str) -> str:
    # Colons are refused with the rest: given a serial number, vendor clients start to broadcast.
    serial = re.fullmatch(r"[0-9a-f]{2}(-[0-9a-f]{2}){5}", text, re.IGNORECASE)
    if serial or not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9._-]{0,252}", text):
        raise ValueError("write an IPv4 address or a host name, without a port")
    return text


def per_ns(hertz: float) -> Fraction:
    """A sample rate in samples per ns. Raises ValueError."""
    rate = Fraction(hertz / 1e9).limit_denominator(1000)
    if rate <= 0 or abs(rate * 1e9 - hertz) > 1e-3:
        raise ValueError('choose a rate with a whole number of samples in 1 us, such as "1 GHz"')
    return rate


def _sample_rate(hertz: float) -> float:
    per_ns(hertz)
    return hertz


Host = Annotated[str, AfterValidator(_host)]
SampleRate = Annotated[Hertz, Field(gt=0), AfterValidator(_sample_rate)]


class AwgOptions(Section):
    """The keys of every AWG. `amplitude` is the peak voltage of a level of 1, into 50 Ω."""

    amplitude: Any = None
    clock: Annotated[Literal["internal", "external"], Lower] | None = None


def connectors(config: InstrumentConfig, known: Collection[str]) -> dict[str, str]:
    """What is wired to each connector that is in use, in the order of `known`."""
    wired: dict[str, str] = {}
    for name, given in config.wiring.items():
        with blame(f"wiring.{name}", given):
            if (connector := str(given).strip().lower()) not in known:
                raise ValueError(f"no such connector; {suggest(connector, known)}")
            if wired.setdefault(connector, name) != name:
                raise ValueError(f"{wired[connector]} is wired there too; move one of them")
    if not wired:
        raise InputError("wiring is empty; wire something, or remove the instrument")
    return {connector: wired[connector] for connector in known if connector in wired}


class Outputs:
    """An AWG's connectors in use: the `channel` on each, and the `volts` of a level of 1.

    `analog` and `digital` name all of its connectors, and the argument `volts` is the least and the
    most `amplitude` that it can put out. `external_clock` tells whether it is to lock to 10 MHz.
    """

    def __init__(
        self,
        config: InstrumentConfig,
        options: AwgOptions,
        analog: Sequence[str],
        digital: Sequence[str],
        volts: tuple[float, float],
    ) -> None:
        self.channel = connectors(config, [*analog, *digital])
        # A follower is triggered once a block, and would drift away on a clock of its own.
        self.external_clock = options.clock == "external" or not (options.clock or config.leader)
        scaled = {self.channel[name]: name for name in analog if name in self.channel}
        self.volts = {
            scaled[channel]: value
            for channel, value in _amplitudes(options.amplitude, scaled, *volts).items()
        }

    def runs(self, programs: Sequence["Loop"], rate: Fraction) -> list[Runs]:
        """Each program's levels at `rate` samples per ns: a column for each connector in use."""
        names, channels = list(self.channel), list(self.channel.values())
        shots = [to_runs(program, channels, rate) for program in programs]
        levels = np.concatenate([shot.levels for shot in shots])
        for name, column in zip(names, levels.T, strict=True):
            if name not in self.volts and not np.isin(column, (0, 1)).all():
                raise InputError(
                    f"wiring.{self.channel[name]} = {name!r}: this output is digital, and the "
                    "channel has levels other than 0 and 1; wire it to an analog output"
                )
        return shots


def _amplitudes(given: Any, channels: Collection[str], low: float, high: float) -> dict[str, float]:
    table: Mapping[str, Any] = dict.fromkeys(channels, given)
    if isinstance(given, dict):
        with blame("amplitude", given):
            table = fold_keys(given)
            for name in table.keys() - set(channels):
                raise ValueError(f"{name!r} is on no analog output; {suggest(name, channels)}")
    volts = {}
    for channel in channels:
        if table.get(channel) is None:
            raise InputError(
                f"amplitude is missing for {channel}; give the volts that a level of 1 stands "
                f'for, such as amplitude = "{high / 2:g} V", or a table of them by channel'
            )
        with blame("amplitude", table[channel]):
            volts[channel] = units.quantity(table[channel], "V")
            if not low <= volts[channel] <= high:
                raise ValueError(f"the outputs reach from {low:g} V to {high:g} V; stay within")
    return volts
