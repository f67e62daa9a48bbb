"""Quantities with units. Raises ValueError; the caller adds the file and the key."""

import math
import re
from functools import cache
from typing import Any

from dfs_pulses.text import NUMBER, may_be_thousands, to_float

# Pint's own table makes 1 Hz equal to 1 rad/s and keeps gauss apart from tesla. Here a turn is a
# dimension, so hertz and rad/s convert with their 2π and a bare 1/s converts to neither.
_DEFINITIONS = """
femto- = 1e-15 = f-
pico- = 1e-12 = p-
nano- = 1e-9 = n-
micro- = 1e-6 = u-
milli- = 1e-3 = m-
centi- = 1e-2 = c-
kilo- = 1e3 = k-
mega- = 1e6 = M-
giga- = 1e9 = G-
second = [time] = s = sec
meter = [length] = m = metre
tesla = [field] = T
volt = [voltage] = V
kelvin = [temperature] = K
turn = [angle] = _ = cycle = rev
micron = 1e-6 * meter
angstrom = 1e-10 * meter
gauss = 1e-4 * tesla = G
radian = turn / 6.283185307179586 = rad
degree = turn / 360 = deg
pi = turn / 2
hertz = turn / second = Hz
minute = 60 * second = min
hour = 3600 * second = h = hr
day = 24 * hour = d
"""
# Other spellings of those units, as patterns, in the order in which they are replaced.
_SPELLINGS = {
    "[µμ]": "u",
    "°": "deg",
    "(?:π|pi)(?:[ *]rad)?(?![a-z])": "pi",
    "(?i:[Åa]ngstr[oö]e?m)|[\u00c5\u212b]": "angstrom",
    r"(?:Sa?|[Ss]amples?)/s\b|(?:SPS|Sps|sps)\b": "Hz",
    "([A-Za-z])([-⁻]?[1-9¹²³⁴-⁹])": r"\1^\2",
    r"[\s·⋅×]+": "*",
}
_SUPERSCRIPTS = str.maketrans("⁻¹²³⁴⁵⁶⁷⁸⁹", "-123456789")
# A prefix's letter case matters, but not that of a name which is spelled out.
_NAMES = re.compile(
    "(pico|nano|micro|milli|kilo|mega|giga)?(gauss|tesla|hertz|volt|kelvin|micron|meter|metre)",
    re.IGNORECASE,
)
_FACTOR = r"[A-Za-z]{1,16}(?:(?:\^|\*\*)-?\d)?"
_UNIT = re.compile(rf"(?:1|{_FACTOR})(?:[*/](?:{_FACTOR}|\({_FACTOR}(?:\*{_FACTOR})?\))){{0,4}}")
_QUANTITY = re.compile(rf"({NUMBER})\s*(.*)", re.DOTALL)


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry(_DEFINITIONS.strip().splitlines())


def _unit(text: str) -> Any:
    plain = re.sub(r"\s*([*/^()])\s*", r"\1", text.strip())
    for spelling, ours in _SPELLINGS.items():
        plain = re.sub(spelling, ours, plain)
    plain = _NAMES.sub(lambda name: name[0].lower(), plain.translate(_SUPERSCRIPTS))
    try:
        if _UNIT.fullmatch(plain):
            return _registry().parse_units(plain)
    except AttributeError:  # pint's UndefinedUnitError
        pass
    raise ValueError(
        f"{text!r} is not a known unit. Letter case matters (mT, MHz, ms); "
        "write for example nT, mG, us, um, kHz, rad/s or GHz/T"
    )


def convertible(unit: str, to: str) -> bool:
    return bool(_unit(unit).dimensionality == _unit(to).dimensionality)


def factor(unit: str, to: str) -> float:
    """How many of `to` make one `unit`."""
    if not convertible(unit, to):
        hint = ": say Hz or rad/s, which differ by 2π" if "Hz" in to or "rad" in to else ""
        raise ValueError(f"{unit!r} has the wrong dimension, it must convert to {to}{hint}")
    return float(f"{_registry().Quantity(1.0, _unit(unit)).to(_unit(to)).magnitude:.15g}")


_HIGHEST_LENGTH_POWER = 9  # the most that a unit's exponent, a single digit, can say


def shift(unit: str, sensitivity: str = "", length: str = "") -> tuple[float, int] | None:
    """The hertz that one `unit` times one `sensitivity` make, or None if they make none.

    A unit such as nT/um^2 is a field per length to some power. It is multiplied by as many of
    `length` as that takes, and the power is returned too.
    """
    product = _registry().Quantity(1.0, _unit(unit))
    if sensitivity:
        product = product * _unit(sensitivity)
    for power in range(_HIGHEST_LENGTH_POWER + 1):
        if product.dimensionality == _unit("Hz").dimensionality:
            return float(f"{product.to('Hz').magnitude:.15g}"), power
        product = product * _unit(length or "m")
    return None


def split(value: object, example: str) -> tuple[float, str]:
    """The number and the unit of a text such as "5 ms"."""
    match = _QUANTITY.fullmatch(str(value).strip())
    if match is None:
        raise ValueError(f'write a number and a unit, such as "5 {example}"')
    number, unit = match.groups()
    if not unit:
        raise ValueError(
            f"the unit is missing; write it in quotes, with a unit of the kind of {example}"
        )
    if may_be_thousands(number):
        raise ValueError(
            f"{number} is ambiguous; write {number.replace(',', '.')} or {number.replace(',', '')}"
        )
    if not math.isfinite(to_float(number)):
        raise ValueError("the number is too large")
    return to_float(number), unit


def quantity(value: object, unit: str) -> float:
    """`value` in `unit`. The empty unit stands for natural units and takes a plain number."""
    if unit:
        number, given = split(value, unit)
        return float(f"{number * factor(given, unit):.15g}")
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e300:
        raise ValueError("write a plain number, or give the signals a unit")
    return float(value)
