"""The expressions, such as 2*1.95/au or sqrt(3/4), that inputs of other programs use as numbers."""

import ast
import math
import operator
import re
from collections.abc import Callable, Mapping

from qsgw_dask.errors import InputError

_OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
}
_FUNCTIONS = {name: getattr(math, name) for name in ("sqrt", "sin", "cos", "tan", "exp", "log")}


def evaluate(expression: str, where: str, names: Mapping[str, float] | None = None) -> float:
    source = re.sub(r"(?<![\w.])([\d.]+)[dD](?=[+-]?\d)", r"\1e", expression)
    source = source.replace("^", "**").replace("−", "-")
    try:
        value = _value(ast.parse(source, mode="eval").body, {"pi": math.pi, **(names or {})})
    except (SyntaxError, ValueError, KeyError, ArithmeticError, RecursionError, MemoryError):
        value = math.nan
    if not abs(value) < 1e30:
        raise InputError(f"{where}: {expression[:40]!r} is not a usable number")
    return value


def _value(node: ast.expr, names: Mapping[str, float]) -> float:
    match node:
        case ast.Constant(int(number) | float(number)):
            return float(number)
        case ast.Name(name):
            return names[name]
        case ast.UnaryOp(sign, operand):
            return _OPERATORS[type(sign)](_value(operand, names))
        case ast.BinOp(left, operation, right):
            return _OPERATORS[type(operation)](_value(left, names), _value(right, names))
        case ast.Call(ast.Name(name), [argument], []):
            return _FUNCTIONS[name](_value(argument, names))
    return math.nan
