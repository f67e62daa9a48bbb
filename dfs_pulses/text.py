"""Text as people save it: the one place where bytes become characters and digits become numbers."""

import codecs
import re
from pathlib import Path

from dfs_pulses.errors import InputError

_MARKS = (  # UTF-32 first: its little-endian mark begins with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
NUMBER = r"[-+−]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+−]?\d+)?"
BACKSLASHES = (
    "Between double quotes a backslash starts an escape. Write a Windows path in single quotes, "
    "as in 'C:\\data\\ions.csv', or with forward slashes"
)
_THOUSANDS_MARKS = re.compile(r"[-+−]?[1-9]\d{0,2}([.,'’\s])\d{3}(?:\1\d{3})*(?:([.,])\d+)?")
_PLAIN_NUMBER = re.compile(NUMBER)
_GROUPED = re.compile(r"[-+−]?[1-9]\d{0,2},\d{3}")


def read_text(path: Path, max_megabytes: int) -> tuple[str, bool]:
    """The file's text with plain newlines, and whether its code page had to be assumed."""
    try:
        with path.open("rb") as file:
            data = file.read(max_megabytes * 10**6 + 1)
    except OSError as error:
        longer = [path.name + end for end in (".toml", ".csv") if Path(f"{path}{end}").is_file()]
        hint = f"; did you mean {longer[0]!r}?" if longer else ""
        if re.search(r"[\b\t\n\f\r]", str(path)):  # what TOML makes of "data\new\table.csv"
            raise InputError(f"{str(path)!r}: cannot be read. {BACKSLASHES}") from None
        raise InputError(f"{path}: cannot be read: {error.strerror}{hint}") from None
    if data.startswith(b"SQLite format 3"):
        raise InputError(f"{path}: not text but a database; a campaign goes on with `resume`")
    if len(data) > max_megabytes * 10**6:
        raise InputError(f"{path}: larger than the limit of {max_megabytes} MB for such a file")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text, assumed = data.decode(encoding or "utf-8"), False
    except UnicodeDecodeError:
        if encoding:
            raise InputError(f"{path}: broken {encoding.upper()} text; save it as UTF-8") from None
        text, assumed = data.decode("cp1252", errors="replace"), True
    if "\0" in text:
        raise InputError(f"{path}: not a text file; save it as plain UTF-8 text")
    return re.sub(r"\r+\n?", "\n", text.lstrip("\ufeff").rstrip("\x1a")), assumed


def may_be_thousands(text: str) -> bool:
    """Whether the comma in a number such as 1,234 could group digits as well as mark decimals."""
    return _GROUPED.fullmatch(text) is not None


def ungrouped(text: str) -> str:
    """A number without those marks that can only be thousands marks, as in 1,207.2 or 1 207."""
    match = _THOUSANDS_MARKS.fullmatch(text)
    if match is None or _PLAIN_NUMBER.fullmatch(text) or match[1] == match[2]:
        return text
    return text.replace(match[1], "")


def to_float(text: str) -> float:
    """A number that matches NUMBER, with a decimal point or a decimal comma."""
    return float(text.replace(",", ".").replace("−", "-"))
