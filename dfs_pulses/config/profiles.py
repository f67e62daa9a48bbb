"""Field profiles from expressions of x, y and z. The syntax tree is walked, never executed."""

import ast
import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from dfs_pulses.arrays import Floats
from dfs_pulses.errors import suggest

MAX_CHARACTERS = 1000
MAX_DEPTH = 50

_BINARY: dict[type, Any] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
}
_UNARY: dict[type, Any] = {ast.USub: np.negative, ast.UAdd: np.positive}
_ELEMENTARY = ("sin", "cos", "tan", "arctan", "tanh", "exp", "log", "sqrt", "abs", "sign")


def _polynomial(u: Floats, *coefficients: Floats) -> Floats:
    return sum((c * u**power for power, c in enumerate(coefficients)), np.zeros_like(u))


def _fourier(u: Floats, wavelength: Floats, phase: Floats | float = 0.0) -> Floats:
    return np.cos(2 * np.pi * u / wavelength + phase)


def _point_source(at: Floats, x: Floats, y: Floats, z: Floats, power: float = 2.0) -> Any:
    return np.linalg.norm(at - [x, y, z], axis=0) ** -power


def _dipole(
    at: Floats, x: Floats, y: Floats, z: Floats, mx: float = 0, my: float = 0, mz: float = 1
) -> Any:
    """The z component of (3 r̂ (m·r̂) - m) / r³."""
    r = at - [x, y, z]
    distance = np.linalg.norm(r, axis=0)
    return (3 * r[2] * (mx * r[0] + my * r[1] + mz * r[2]) / distance**2 - mz) / distance**3


def _apply(function: np.ufunc, u: Floats) -> Any:
    return function(u)


def evaluate(expression: str, positions: Floats) -> Floats:
    """The expression's value (n,) at positions (n, 3). Raises ValueError."""
    if len(expression) > MAX_CHARACTERS:
        raise ValueError(f"longer than the limit of {MAX_CHARACTERS} characters; give `values`")
    ones = np.ones(len(positions))
    names = dict(zip("xyz", positions.T, strict=True)) | {"pi": np.pi * ones}
    functions: dict[str, Callable[..., Any]] = {
        "polynomial": _polynomial,
        "fourier": _fourier,
        "point_source": partial(_point_source, positions.T),
        "dipole": partial(_dipole, positions.T),
        **{name: partial(_apply, getattr(np, name)) for name in _ELEMENTARY},
    }

    def walk(node: ast.expr, depth: int) -> Any:
        if depth > MAX_DEPTH:
            raise ValueError(f"nested deeper than the limit of {MAX_DEPTH} operations")
        match node:
            case ast.Constant(value=int() | float() as number) if abs(number) < 1e300:
                result = float(number) * ones
            case ast.Name(id=name):
                if name.lower() not in names:
                    raise ValueError(f"unknown name {name!r}; {suggest(name, names)}")
                result = names[name.lower()]
            case ast.BinOp(left, op, right) if type(op) in _BINARY:
                result = _BINARY[type(op)](walk(left, depth + 1), walk(right, depth + 1))
            case ast.UnaryOp(sign, operand) if type(sign) in _UNARY:
                result = _UNARY[type(sign)](walk(operand, depth + 1))
            case ast.Call(ast.Name(id=name), args, keywords):
                if (function := functions.get(name.lower())) is None:
                    raise ValueError(f"unknown function {name!r}; {suggest(name, functions)}")
                values = [walk(arg, depth + 1) for arg in args]
                named = {str(word.arg): walk(word.value, depth + 1) for word in keywords}
                try:
                    inspect.signature(function).bind(*values, **named)
                except TypeError as error:
                    raise ValueError(f"{name}: {error}") from None
                result = function(*values, **named)
            case _:
                raise ValueError(
                    "only numbers with decimal points, x, y, z, pi, + - * / ** and the functions "
                    f"{', '.join(functions)} are allowed"
                )
        if not np.isfinite(result).all():
            sensor = int(np.argmin(np.isfinite(result)))
            raise ValueError(f"{ast.unparse(node)} is not finite at sensor {sensor}")
        return result

    source = " ".join(expression.replace("^", "**").replace("−", "-").split())
    try:
        if not source.isascii() or set(source) & set("\\'\"#"):
            raise SyntaxError("it has a character that no formula needs")
        with np.errstate(all="ignore"):
            return np.asarray(walk(ast.parse(source, mode="eval").body, 0))
    except (SyntaxError, RecursionError, MemoryError) as error:
        why = getattr(error, "msg", "nested too deeply")
        raise ValueError(f"not a formula: {why}. Write it like 2 * (x - 1)**2") from None
