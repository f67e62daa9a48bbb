"""Let only pulses and formulas reach qupulse, which imports each `#type` and evaluates text.

All text counts as a formula, except in the few fields where qupulse keeps it as a label.
"""

import ast
import operator
import re
from collections.abc import Callable
from typing import Any

_MAX_CHARACTERS = 10_000
_LARGEST_EXPONENT = 1000  # SymPy would work 9**9**9 out in full

_LABELS = {"arithmetic_operator", "channel", "channel_names"}
_LABELS |= {"channel_mapping", "measurement_mapping"}
# The fields that may hold a table by channel or by name. Elsewhere SymPy would evaluate its keys.
_TABLES = {"amplitude_dict", "#amplitudes", "entries", "overwritten_channels", "lhs", "rhs"}
_TABLES |= {"channel_mapping", "measurement_mapping", "parameter_mapping"}

# SymPy's names, then those that qupulse adds, then those that it leaves to NumPy and SciPy.
_FUNCTION_NAMES = """
    sin cos tan cot sec csc asin acos atan acot atan2 sinc
    sinh cosh tanh coth sech csch asinh acosh atanh exp log ln sqrt cbrt root
    erf erfc erfinv Abs abs sign re im arg conjugate Heaviside
    Min Max min max Mod floor ceiling frac Add Mul Pow Integer Float Rational Sum
    Piecewise Eq Ne Lt Le Gt Ge And Or Not
    Broadcast IndexedBroadcast Len len
    arcsin arccos arctan arctan2 arcsinh arccosh arctanh log2 log10 log1p expm1 hypot
    ceil rint clip minimum maximum heaviside deg2rad rad2deg i0 j0 j1 jv iv int
"""
_FUNCTIONS = frozenset(_FUNCTION_NAMES.split())
# Neither quotes nor #: qupulse cuts a constraint at its ==, which would bring a comment to life.
_CHARACTERS = re.compile(r"[\w\s.,+\-*/%^()\[\]<>=!&|~]*")
_ARITHMETIC: dict[type, Callable[[float, float], Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
}
_STRUCTURE = (ast.Expression, ast.BinOp, ast.UnaryOp, ast.Compare, ast.Subscript, ast.Load)
_SEQUENCES = (ast.Tuple, ast.List)
_OPERATORS = (*_ARITHMETIC, ast.BitAnd, ast.BitOr, ast.UAdd, ast.USub, ast.Invert, ast.cmpop)


def vet_template(pulse: Any) -> None:
    """Raise ValueError unless this parsed JSON is a pulse with only labels and formulas."""
    kind = pulse.get("#type") if isinstance(pulse, dict) else None
    if not re.fullmatch(r"qupulse\.pulses\.[a-z_]+_template\.\w+", str(kind)):
        raise ValueError(f"the #type {kind!r} is no pulse of qupulse")
    for field, value in pulse.items():
        if field == "measurements" and isinstance(value, list):
            for window in value:  # a name, a start and a length
                named = isinstance(window, list) and window and isinstance(window[0], str)
                _vet(window[1:] if named else window, is_label=False)
        elif field in _TABLES and isinstance(value, dict) and "#type" not in value:
            _vet([*value] if field == "parameter_mapping" else [], is_label=False)
            _vet([*value.values()], is_label=field in _LABELS)
        elif field != "#type":
            _vet(value, is_label=field in _LABELS)


def _vet(value: Any, *, is_label: bool) -> None:
    if isinstance(value, dict):
        vet_template(value)
    elif isinstance(value, list):
        for item in value:
            _vet(item, is_label=is_label)
    elif isinstance(value, str) and not is_label and (flaw := _flaw(value)):
        raise ValueError(f"{value[:60]!r} is not a plain formula: {flaw}")


def _flaw(text: str) -> str | None:
    if len(text) > _MAX_CHARACTERS:
        return f"it is longer than {_MAX_CHARACTERS} characters"
    if not _CHARACTERS.fullmatch(text):
        return "it has a character that no formula needs"
    try:
        # SymPy too drops line breaks, and reads ^ as a power.
        tree = ast.parse(text.replace("\n", "").replace("^", "**").strip(), mode="eval")
        return next(filter(None, map(_flaw_of_node, ast.walk(tree))), None)
    except (SyntaxError, MemoryError, RecursionError):
        return "it cannot be parsed"
    except ArithmeticError:
        return "a number in it is not finite"


def _flaw_of_node(node: ast.AST) -> str | None:
    match node:
        case ast.Name(id=name):
            return f"the name {name!r} starts with _" if name.startswith("_") else None
        case ast.Constant(value=int() | float() | complex()):
            return None
        case ast.Call(ast.Name(id=name), _, []):
            return None if name in _FUNCTIONS else f"{name!r} is no known function"
        case ast.BinOp(_, ast.Pow(), exponent):
            _constant(node)  # raises if it overflows
            too_large = abs(_constant(exponent) or 0) > _LARGEST_EXPONENT
            return f"an exponent is above {_LARGEST_EXPONENT}" if too_large else None
    if isinstance(node, _STRUCTURE + _SEQUENCES + _OPERATORS):
        return None
    return "it has more than arithmetic, comparisons, indices and functions"


def _constant(node: ast.AST) -> Any:
    """The value in floating point, or None unless the node is arithmetic on numbers alone."""
    match node:
        case ast.Constant(value=int() | float() as number):
            return float(number)
        case ast.UnaryOp(sign, operand) if (value := _constant(operand)) is not None:
            return -value if isinstance(sign, ast.USub) else value
        case ast.BinOp(left, op, right) if type(op) in _ARITHMETIC:
            values = _constant(left), _constant(right)
            return None if None in values else _ARITHMETIC[type(op)](*values)
    return None
