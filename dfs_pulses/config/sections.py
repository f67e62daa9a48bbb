"""What all sections of a config share: strict keys, quantities, and readable errors."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Any, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    model_validator,
)

from dfs_pulses import units
from dfs_pulses.config.plain import plain, takes_integers, with_integers
from dfs_pulses.errors import InputError, suggest


class Section(BaseModel):
    """A table of a config file. Keys may have any letter case; unknown ones are refused."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        table = fold_keys(data)
        if cls.model_config["extra"] == "forbid":
            for key in table.keys() - cls.model_fields.keys():
                raise ValueError(f"unknown key {key!r}; {suggest(key, cls.model_fields)}")
        for key in table.keys() & cls.model_fields.keys():
            if takes_integers(cls.model_fields[key].annotation):
                table[key] = with_integers(table[key])
        return table

    @classmethod
    def parse(cls, data: object, where: str = "") -> Self:
        """Validate what a user wrote under the key `where`. Quantities need their units."""
        try:
            return cls.model_validate(plain(data), context="user")
        except RecursionError:
            raise InputError("tables are nested too deeply") from None
        except ValidationError as error:
            # A list whose entries have all been refused is reported as too short as well.
            items = [item for item in error.errors() if item["type"] != "too_short"]
            problems = dict.fromkeys(_describe(where, item) for item in items or error.errors())
            raise InputError("\n".join(list(problems)[:10])) from None


def fold_keys(table: dict[str, Any]) -> dict[str, Any]:
    folded = {str(key).strip().lower(): value for key, value in table.items()}
    if len(folded) < len(table):
        raise ValueError("a key is given twice, in different letter case; keep one")
    return folded


def _shown(value: object) -> str:
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def _describe(where: str, item: Any) -> str:
    key = where + "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in item["loc"])
    key, message = key.lstrip("."), item["msg"].removeprefix("Value error, ")
    if item["type"] == "missing":
        return f"{key} is missing; add it"
    if item["type"] == "tuple_type":
        message = "write a list, [...], or for tables double brackets, [[...]]"
    if isinstance(item["input"], dict):
        return f"{key}: {message}" if key else message
    return f"{key} = {_shown(item['input'])}: {message}"


@contextmanager
def blame(key: str, value: object) -> Iterator[None]:
    """Name the key and its value in a ValueError from the block."""
    try:
        yield
    except ValueError as error:
        raise InputError(f"{key} = {_shown(value)}: {error}") from None


def in_unit(unit: str) -> BeforeValidator:
    """Read a user's "5 ms" as a number of `unit`. Stored configs hold that number already."""

    def convert(value: Any, info: ValidationInfo) -> Any:
        return units.quantity(value, unit) if info.context == "user" else value

    return BeforeValidator(convert)


Lower = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)
Number = Annotated[float, Field(strict=True, gt=-1e100, lt=1e100)]
Count = Annotated[int, Field(strict=True, ge=1)]
Seconds = Annotated[float, Field(ge=0, le=1000), in_unit("s")]
PositiveSeconds = Annotated[float, Field(gt=0, le=1e6), in_unit("s")]
Hertz = Annotated[float, in_unit("Hz")]
Radians = Annotated[float, in_unit("rad")]
Volts = Annotated[float, in_unit("V")]
