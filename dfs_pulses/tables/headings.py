"""What a column's heading says: a name, and perhaps a unit, as in "x (mm)", "y_um", "phase/pi"."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

from dfs_pulses import units

_BRACKETED = re.compile(r"(\w+)\s*(?:[(\[{]\s*(.*?)\s*[)\]}]?|/\s*(.*))?", re.DOTALL)
_SUFFIXED = re.compile(r"([^\W_]+)[\s_,]+(?:in[\s_]+|over_)?(.+)", re.DOTALL)
_QUBIT = re.compile(r"(?:q|qubit)[\s_]*(?:\[(\d{1,6})\]|(\d{1,6}))", re.IGNORECASE)
_MULTIPLE_OF_PI = re.compile(
    r"(?:units of |[x×*] ?)?\(?(2)?[\s*·_]*(?:pi|π)\)?(?: rad)?", re.IGNORECASE
)
_UNIT_IN_PROSE = re.compile(
    r"(?:\bin\s+(?:units of\s+)?|\bunits?\s*(?:[:=]|is|are)?\s*|[(\[]\s*)([^\s,;.()\[\]\"]+)",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Heading:
    """`name` is in lower case. `plain` headings are a bare name, or have their unit set apart."""

    name: str
    unit: str = ""
    plain: bool = True


def parse_heading(text: str, unit_of: Mapping[str, str]) -> Heading:
    """`unit_of` gives a unit of the right kind for each name whose column may state its own."""
    if qubit := _QUBIT.fullmatch(text):
        name = f"q{int(qubit[1] or qubit[2])}"
        return Heading(name, plain=name == text.lower())
    if (match := _SUFFIXED.fullmatch(text)) and (name := match[1].lower()) in unit_of:
        with suppress(ValueError):  # any other ending is part of the name, as in y_error
            unit_factor(match[2], unit_of[name])
            return Heading(name, match[2], plain=False)
    if match := _BRACKETED.fullmatch(text):
        return Heading(match[1].lower(), match[2] or match[3] or "")
    return Heading(text.lower(), plain=False)


def unit_factor(unit: str, to: str) -> float:
    """How many of `to` make a heading's `unit`, which for an angle may be π or 2π."""
    unit = unit.removeprefix("in ")
    if multiple := _MULTIPLE_OF_PI.fullmatch(unit):
        return int(multiple[1] or 1) * math.pi * units.factor("rad", to)
    try:
        return units.factor(unit, to)
    except ValueError:
        # Headings are often put in capitals. Only a prefix makes letter case matter.
        if unit.lower() in ("rad", "deg", "radians", "degrees", "turns", "um", "nm"):
            return units.factor(unit.lower(), to)
        raise


def possible_units(remark: str, columns: int) -> list[str]:
    """The words of a title or a comment that stand where a unit would.

    That is after "in" or "unit", in brackets, or in a row with a word for each of the `columns`.
    """
    words = re.findall(r'[^\s#,;|"()\[\]]+', remark)
    return _UNIT_IN_PROSE.findall(remark) + (words if len(words) == columns else [])


def words_of(heading: str) -> str:
    """The heading in lower-case words: "posY_2" gives "pos y 2"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading)
    return " ".join(re.findall(r"[^\W\d_]+|\d+", spaced.lower()))
