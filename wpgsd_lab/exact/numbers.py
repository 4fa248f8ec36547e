"""Exact numbers and expressions, from what users write and back again."""

import ast
import keyword
import math
import numbers
import operator
from collections.abc import Iterable, Mapping
from decimal import Decimal
from fractions import Fraction
from typing import Any, TypeAlias

import sympy

from wpgsd_lab.errors import InfeasibleError, InputError, unknown

Number: TypeAlias = int | float | str | Fraction | Decimal | sympy.Expr

epsilon = sympy.Symbol("epsilon", positive=True)
"""An infinitesimal edge: the limit to 0 from above is taken after the removals."""

_EPSILON_NAMES = ("epsilon", "ε")
_OPERATORS = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
}
_LONGEST_TEXT = 1000
_HIGHEST_POWER = 16


def _from_float(value: float) -> Fraction:
    """Return the fraction that was meant: 3/10 for 0.3 or 0.1 + 0.2, and 1/3 for 1/3."""
    if value.is_integer():
        return Fraction(int(value))
    simple = Fraction(value).limit_denominator(10**6)
    return simple if abs(float(simple) - value) <= 4 * math.ulp(value) else Fraction(repr(value))


def _parse(text: str, where: str, symbols: Iterable[str]) -> sympy.Expr:
    """Read arithmetic on numbers and declared symbols. Nothing in `text` is ever run."""
    known = {name: sympy.Symbol(name) for name in symbols} | dict.fromkeys(_EPSILON_NAMES, epsilon)

    def build(node: ast.expr) -> sympy.Expr:
        match node:
            case ast.Constant(value=int() | float() as value):
                return exact(value, where)
            case ast.Name(id=name) if name in known:
                return known[name]
            case ast.Name(id=name):
                raise InputError(
                    f"{where} is {text!r}, which is not a number. If {name!r} is a symbol, "
                    "list it under the key 'symbols'."
                )
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                return build(operand) * (-1 if isinstance(sign, ast.USub) else 1)
            case ast.BinOp(op=ast.Pow(), left=base, right=ast.Constant(value=int(power))):
                nested = any(isinstance(inner, ast.Pow) for inner in ast.walk(base))
                if power <= _HIGHEST_POWER and not nested:
                    return build(base) ** power
            case ast.BinOp(op=op, left=left, right=right) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](build(left), build(right))
        raise SyntaxError

    try:
        if len(text) > _LONGEST_TEXT:
            raise SyntaxError
        return build(ast.parse(text.strip(), mode="eval").body)
    except InputError:
        raise
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(
            f'{where} is {text[:60]!r}, which is not a number. Write it like 0.3, "3/7" or "1 - w".'
        ) from None


def exact(value: Any, where: str, symbols: Iterable[str] = ()) -> sympy.Expr:
    """Return `value` as a rational, or a rational function of symbols.

    `where` names the value in an error, and `symbols` are the names that text may use.
    """
    if isinstance(value, str):
        value = _parse(value, where, symbols)
    if isinstance(value, sympy.Rational):
        return value
    if isinstance(value, sympy.Expr):
        swaps = {f: exact(float(f), where) for f in value.atoms(sympy.Float)}
        swaps |= {s: epsilon for s in value.free_symbols if s.name in _EPSILON_NAMES}
        for name in map(str, value.free_symbols):
            if not name.isidentifier() or keyword.iskeyword(name):  # a file could not spell it
                raise InputError(
                    f"{where} holds the symbol {name!r}. Name it like a Python variable."
                )
        value = value.xreplace(swaps)
        if value.has(sympy.zoo, sympy.nan):
            raise InfeasibleError(f"{where} divides by zero. Give a finite number.")
        parts = sympy.preorder_traversal(value)
        if all(
            p.is_Add or p.is_Mul or p.is_Symbol or p.is_Rational or (p.is_Pow and p.exp.is_Integer)
            for p in parts
        ):
            return value
        raise InputError(f"{where} is {value}. Give a rational number or a ratio of polynomials.")
    if isinstance(value, bool) or not isinstance(value, numbers.Real | Decimal):
        raise InputError(
            f'{where} is {value!r}, which is not a number. Write it like 0.3 or "3/7".'
        )
    if isinstance(value, numbers.Rational) and abs(Fraction(value)) < 10**100:
        return sympy.Rational(int(value.numerator), int(value.denominator))
    if isinstance(value, numbers.Rational) or not abs(float(value)) < 1e100:
        raise InputError(f"{where} is {str(value)[:20]}. Give a finite number, below 1e100.")
    # Going by the printed form keeps a float32's 0.3 at 3/10.
    fraction = Fraction(value) if isinstance(value, Decimal) else _from_float(float(str(value)))
    return sympy.Rational(fraction.numerator, fraction.denominator)


def to_float(value: sympy.Expr) -> float:
    """Return the nearest float to a rational, far sooner than SymPy's own conversion."""
    return float(value.p / value.q)


def plain(value: sympy.Expr) -> int | float | str:
    """Return the form for a file: a number where `exact` reads it back unchanged, else text."""
    if value.is_Integer:
        return int(value)
    if value.is_Rational:
        number = to_float(value)
        if Fraction(repr(number)) == Fraction(value.p, value.q) == _from_float(number):
            return number
    return str(value)


def is_negative(value: sympy.Expr) -> bool:
    """Tell whether `value` is surely below 0, with epsilon infinitesimal and other symbols free."""
    if value.is_Rational:
        return bool(value.p < 0)
    value = sympy.cancel(value)
    if value.free_symbols - {epsilon}:
        return False
    top, bottom = (sympy.Poly(part, epsilon).EC() for part in value.as_numer_denom())
    return bool(top * bottom < 0)


def symbol_names(values: Iterable[sympy.Expr]) -> tuple[str, ...]:
    """Return the sorted names of the free symbols, apart from epsilon."""
    found = {s for value in values if not value.is_Rational for s in value.free_symbols}
    return tuple(sorted({s.name for s in found - {epsilon}}))


def substitutions(values: Mapping[Any, Any], symbols: Iterable[str]) -> dict[str, sympy.Expr]:
    """Return exact values by symbol name, refusing a name that is not among `symbols`."""
    if not isinstance(values, Mapping):
        raise InputError('Give the values by symbol, like {"w": 0.3}.')
    known, chosen = list(symbols), {}
    for symbol, value in values.items():
        name = "epsilon" if str(symbol) in _EPSILON_NAMES else str(symbol)
        if name not in (*known, "epsilon"):
            raise unknown("symbol", name, known)
        chosen[name] = exact(value, f"The value of {name}", known)
    return chosen


def substitute(value: Any, values: Mapping[str, sympy.Expr]) -> Any:
    """Replace symbols by name, throughout nested lists and tables."""
    if isinstance(value, sympy.Expr):
        return value.xreplace({s: values[s.name] for s in value.free_symbols if s.name in values})
    if isinstance(value, Mapping):
        return {key: substitute(item, values) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [substitute(item, values) for item in value]
    return value
