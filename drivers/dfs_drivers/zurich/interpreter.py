"""Runs the part of SeqC that has one statement a line, integer variables, if and repeat."""

import operator
import re
from collections.abc import Iterator
from typing import Any

_OPERATORS = {
    "+": operator.add,
    "&": operator.and_,
    ">>": operator.rshift,
    "<": operator.lt,
    "==": operator.eq,
}
_Statement = tuple[Any, ...]


def run(source: str) -> list[tuple[str, int]]:
    """The calls that the program makes, each with its last argument. Raises ValueError."""
    calls: list[tuple[str, int]] = []
    variables: dict[str, int] = {}

    def value(words: list[str]) -> int:
        terms = [int(word) if word.isdigit() else variables[word] for word in words[::2]]
        result = int(_OPERATORS[words[1]](*terms)) if len(words) > 1 else terms[0]
        if result >= 2**31:
            raise ValueError(f"{' '.join(words)} overflows a register")
        return result

    def execute(block: list[_Statement]) -> None:
        for statement in block:
            if (kind := statement[0]) == "call":
                calls.append(statement[1])
            elif kind == "set":
                variables[statement[1]] = value(statement[2])
            elif kind == "if":
                execute(statement[2] if value(statement[1]) else statement[3])
            else:
                for _ in range(value(statement[1])):
                    execute(statement[2])

    execute(_parse(line.strip() for line in source.splitlines() if line.strip())[0])
    return calls


def _parse(lines: Iterator[str]) -> tuple[list[_Statement], bool]:
    """The statements up to a closing brace, and whether an else follows it."""
    block: list[_Statement] = []
    for line in lines:
        if line in ("}", "} else {"):
            return block, line != "}"
        if match := re.fullmatch(r"(if|repeat) \((.+)\) \{", line):
            body, more = _parse(lines)
            block.append((match[1], match[2].split(), body, _parse(lines)[0] if more else []))
        elif match := re.fullmatch(r"(?:var )?(\w+) = (.+);", line):
            block.append(("set", match[1], match[2].split()))
        elif match := re.fullmatch(r"(\w+)\(.*?(\d*)\);", line):
            block.append(("call", (match[1], int(match[2] or 0))))
        else:
            raise ValueError(f"the emulator cannot run {line!r}")
    return block, False
