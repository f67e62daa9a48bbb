"""A lab's own qupulse templates, in place of built-in stages."""

import ast
import json
from typing import Any

from dfs_pulses.config.platform import Platform, Stage, StageName
from dfs_pulses.errors import InputError

_FUNCTIONS = {"sin", "cos", "tan", "exp", "log", "sqrt", "tanh", "cosh", "sinh", "sinc", "erf"}
_FUNCTIONS |= {"Abs", "Min", "Max", "Mod", "floor", "ceiling", "sign", "Eq", "Ne", "Piecewise"}
_SYNTAX = (ast.Expression, ast.BinOp, ast.UnaryOp, ast.Compare, ast.Tuple, ast.Load, ast.cmpop)
_OPERATORS = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.USub)
_MAX_REPEATS = 10_000


class CustomStage:
    """A template and the values of its parameters. docs/platforms.md says what it must do."""

    def __init__(self, name: StageName, stage: Stage, platform: Platform, grid: int) -> None:
        from qupulse.serialization import JSONSerializableDecoder

        self._name, self._stage, self._platform, self._grid = name, stage, platform, grid
        self._measured: dict[int, tuple[int, tuple[int, int]]] = {}
        try:
            tree = json.loads(stage.template, object_hook=_nameless)
            _vet(tree)
            self._template = JSONSerializableDecoder(storage={}).decode(json.dumps(tree))
            channels = set(self._template.defined_channels)
        except (ValueError, KeyError, AttributeError, ImportError, RecursionError) as error:
            raise self._refuse(f"not a usable qupulse template: {str(error)[:200]}") from None
        self._local = name in ("flip", "analysis")
        self._axes = [channel[-1] for channel in platform.drive_channels(0)]
        if self._local and not channels <= set(self._axes):
            raise self._refuse(f"its channels must be named {self._axes}, not {channels}")
        if not all(isinstance(channel, str) and channel.islower() for channel in channels):
            raise self._refuse(f"its channels need lower-case names, not {channels}")
        heralds = name == "prepare" and platform.preparation == "heralded"
        for gate in {"count"} if name == "readout" else {"herald"} if heralds else set():
            if gate not in channels:
                raise self._refuse(f"it needs the detectors' gate, a channel named {gate!r}")
        parameters = set(self._template.parameter_names)
        if name == "analysis" and "phase" not in parameters:
            raise self._refuse("it needs a parameter `phase`, the angle of its axis from x")
        if missing := parameters - {"qubit", "phase", "start", *stage.parameters}:
            raise self._refuse(f"give values for {sorted(missing)} under `parameters`")
        self.extra_channels = set() if self._local else channels
        self.phase = stage.phase

    def _refuse(self, why: str) -> InputError:
        return InputError(f"platform.stages.{self._name}: {why}")

    def sensing(self, default: float) -> float:
        """The ns of idling that would pick up the same phase as this stage."""
        return default if self._stage.sensing_time is None else self._stage.sensing_time * 1e9

    def template(self, qubit: int, phase: float, start: int) -> Any:
        from qupulse.pulses import MappingPT

        values = {"qubit": qubit, "phase": phase, "start": start} | self._stage.parameters
        drives = dict(zip(self._axes, self._platform.drive_channels(qubit), strict=True))
        return MappingPT(
            self._template,
            parameter_mapping={name: values[name] for name in self._template.parameter_names},
            channel_mapping={
                channel: drives[channel] if self._local else channel
                for channel in self._template.defined_channels
            },
            measurement_mapping={
                name: f"stage_{name}" for name in self._template.measurement_names
            },
        )

    def length(self, qubit: int = 0) -> int:
        return self._measure(qubit)[0]

    def window(self) -> tuple[int, int]:
        """Start and length of the template's first measurement window, or else of the whole."""
        return self._measure(0)[1]

    def _measure(self, qubit: int) -> tuple[int, tuple[int, int]]:
        if qubit not in self._measured:
            try:
                program = self.template(qubit, 0.0, 0).create_program()
            except Exception as error:  # qupulse's errors share no base class
                raise self._refuse(f"qupulse cannot build it: {error}") from None
            length = float(program.duration) if program is not None else 0.0
            if length <= 0 or length % self._grid:
                raise self._refuse(
                    f"it lasts {length:g} ns; make that a multiple of the grid, {self._grid} ns"
                )
            if max(loop.repetition_count for loop in program.get_depth_first_iterator()) > (
                _MAX_REPEATS
            ):
                raise self._refuse(f"it repeats a part more than {_MAX_REPEATS} times")
            windows = [
                (int(b[0]), int(n[0])) for b, n in program.get_measurement_windows().values()
            ]
            self._measured[qubit] = int(length), min(windows, default=(0, int(length)))
        return self._measured[qubit]


def _nameless(table: dict[str, Any]) -> dict[str, Any]:
    """qupulse saves a named part in a file of its own, and `compile` writes whole programs."""
    names = ("#identifier", "name") if "#type" in table else ()
    return {key: value for key, value in table.items() if key not in names}


def _vet(value: Any, key: str = "") -> None:
    """qupulse imports each `#type` and hands other text to `eval`. Let only formulas through."""
    if isinstance(value, dict):
        for name, item in value.items():
            _vet(item, name)
    elif isinstance(value, list):
        for item in value:
            _vet(item)
    elif key == "#type":
        if not str(value).startswith("qupulse.pulses."):
            raise ValueError(f"{value!r} is no pulse; save it whole, without named parts")
    elif isinstance(value, str) and not _is_formula(value):
        raise ValueError(f"{value!r} is neither a plain name nor a plain formula")


def _is_formula(text: str) -> bool:
    try:
        nodes = list(ast.walk(ast.parse(text[:1001], mode="eval")))
    except (SyntaxError, MemoryError):
        return False
    return len(text) <= 1000 and all(map(_is_harmless, nodes))


def _is_harmless(node: ast.AST) -> bool:
    match node:
        case ast.Name(id=name):
            return not name.startswith("_")
        case ast.Constant(value=number):
            return isinstance(number, int | float)
        case ast.Call(function, _, keywords):
            return isinstance(function, ast.Name) and function.id in _FUNCTIONS and not keywords
        case ast.BinOp(_, ast.Pow(), exponent):  # SymPy would work 9**9**9 out in full
            small = ast.unparse(exponent).lstrip("-").replace(".", "").isdigit()
            powers = sum(isinstance(part, ast.Pow) for part in ast.walk(node))
            return small and abs(ast.literal_eval(exponent)) <= 16 and powers <= 3
    return isinstance(node, _SYNTAX + _OPERATORS)
