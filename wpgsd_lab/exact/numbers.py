"""Exact numbers and expressions, from what users write and back again."""

import ast
import keyword
import math
import numbers
import operator
import re
from collections.abc import Iterable, Mapping
from decimal import Decimal
from fractions import Fraction
from typing import Any, TypeAlias

import sympy

from wpgsd_lab.errors import InfeasibleError, InputError, unknown

Number: TypeAlias = int | float | str | Fraction | Decimal | sympy.Expr

epsilon = sympy.Symbol("epsilon", positive=True)
"""An infinitesimal edge, which passes weight only once there is nowhere else for it to go.

The limit to 0 from above is taken after the removals. In a design file, write "epsilon".

Examples
--------
>>> edges = {"H1": {"H2": 1}, "H2": {"H1": 1 - wl.epsilon, "H3": wl.epsilon}}
>>> weights = wl.Graph(3, [0.5, 0.5, 0], edges).intersection_weights()
>>> weights["H1 & H3"], weights["H3"]
({'H1': 1, 'H3': 0}, {'H3': 1})
"""

_EPSILON_NAMES = ("epsilon", "ε")
_OPERATORS = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
}
_FUNCTIONS = {  # by name: the function, and its fewest and most arguments
    "sqrt": (sympy.sqrt, 1, 1),
    "exp": (sympy.exp, 1, 1),
    "log": (sympy.log, 1, 1),
    "abs": (sympy.Abs, 1, 1),
    "min": (sympy.Min, 2, 16),
    "max": (sympy.Max, 2, 16),
}
_RATIO = re.compile(r"([1-9][0-9]{0,9})/([1-9][0-9]{0,9})")
_LONGEST_TEXT = 1000
_HIGHEST_POWER = 16
_LARGEST = 1e100
_LARGEST_RADICAND = 10**12  # SymPy factors what is under a root, which is slow beyond this


def _from_float(value: float) -> Fraction:
    """Return the fraction that was meant: 3/10 for 0.3 or 0.1 + 0.2, and 1/3 for 1/3."""
    if value.is_integer():
        return Fraction(int(value))
    if abs(value) < 1 and round(value, 6) == value:  # the usual case, and far quicker
        return Fraction(round(value * 10**6), 10**6)
    simple = Fraction(value).limit_denominator(10**6)
    return simple if abs(float(simple) - value) <= 4 * math.ulp(value) else Fraction(repr(value))


def _parse(text: str, where: str, symbols: Iterable[str]) -> sympy.Expr:
    """Read arithmetic on numbers and declared symbols. Nothing in `text` is ever run."""
    if ratio := _RATIO.fullmatch(text):  # the usual case, and far quicker
        return sympy.Rational(int(ratio[1]), int(ratio[2]))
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
            case ast.BinOp(op=ast.Pow(), left=base, right=power):
                return _power(build(base), build(power))
            case ast.BinOp(op=op, left=left, right=right) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](build(left), build(right))
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                if name.lower() not in _FUNCTIONS:
                    raise unknown("function", name, _FUNCTIONS, where)
                function, fewest, most = _FUNCTIONS[name.lower()]
                if fewest <= len(arguments) <= most:
                    return _modest(function(*map(build, arguments)))
        raise SyntaxError

    try:
        if len(text) > _LONGEST_TEXT:
            raise SyntaxError
        return build(ast.parse(text.strip(), mode="eval").body)
    except InputError:
        raise
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError):
        raise InputError(
            f'{where} is {text[:60]!r}, which is not a number. Write it like 0.3, "3/7" or "1 - w".'
        ) from None


def _modest(value: sympy.Expr) -> sympy.Expr:
    """Refuse a part of an expression that a few more steps would make too long to compute."""
    rationals, powers = value.atoms(sympy.Rational), value.atoms(sympy.Pow, sympy.exp)
    if any(max(abs(r.p), r.q) > _LARGEST**3 for r in rationals):
        raise SyntaxError
    if any(p.exp.is_number and abs(p.exp) > _HIGHEST_POWER for p in powers):
        raise SyntaxError
    return value


def _power(base: sympy.Expr, power: sympy.Expr) -> sympy.Expr:
    nested = any(inner.exp.is_Integer and inner.exp > 1 for inner in base.atoms(sympy.Pow))
    if power.is_number and (abs(power) > _HIGHEST_POWER or (nested and abs(power) > 1)):
        raise SyntaxError
    return _modest(base**power)


def expression(value: Any, where: str, symbols: Iterable[str] = ()) -> sympy.Expr:
    """Return `value` as any real expression, with its floats made exact.

    Text may use the four operations, powers, and sqrt, exp, log, abs, min and max.
    """
    if isinstance(value, str):
        value = _parse(value, where, symbols)
    if not isinstance(value, sympy.Expr) or isinstance(value, sympy.Rational):
        return exact(value, where)
    swaps = {f: exact(float(f), where) for f in value.atoms(sympy.Float)}
    swaps |= {s: epsilon for s in value.free_symbols if s.name in _EPSILON_NAMES}
    for name in map(str, value.free_symbols):
        if not name.isidentifier() or keyword.iskeyword(name):  # a file could not spell it
            raise InputError(f"{where} holds the symbol {name!r}. Name it like a Python variable.")
    value = value.xreplace(swaps)
    if value.has(sympy.zoo, sympy.nan):
        raise InfeasibleError(f"{where} divides by zero. Give a finite number.")
    if value.is_number and not value.is_real:
        raise InfeasibleError(f"{where} is {value}. Give a finite, real number.")
    return value


def exact(value: Any, where: str, symbols: Iterable[str] = ()) -> sympy.Expr:
    """Return `value` as a rational, or a rational function of symbols.

    `where` names the value in an error, and `symbols` are the names that text may use.
    """
    if isinstance(value, sympy.Rational):
        return value
    if type(value) is int and abs(value) < _LARGEST:
        return sympy.Integer(value)
    if isinstance(value, str | sympy.Expr):
        value = expression(value, where, symbols)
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
    if isinstance(value, numbers.Rational) and abs(Fraction(value)) < _LARGEST:
        return sympy.Rational(int(value.numerator), int(value.denominator))
    if isinstance(value, numbers.Rational) or not abs(float(value)) < _LARGEST:
        raise InputError(f"{where} is {str(value)[:20]}. Give a finite number, below 1e100.")
    # Going by the printed form keeps a float32's 0.3 at 3/10.
    fraction = Fraction(value) if isinstance(value, Decimal) else _from_float(float(str(value)))
    return sympy.Rational(fraction.numerator, fraction.denominator)


def refuse_epsilon(values: Iterable[sympy.Expr], where: str) -> None:
    """Raise an error if a value holds the infinitesimal, which only a graph's edges may."""
    if any(not value.is_Rational and value.has(epsilon) for value in values):
        raise InputError(f"{where} holds epsilon, which only a graph may. Use another symbol.")


def require_within(value: float, where: str, limits: tuple[float, float]) -> None:
    """Raise an error unless a value lies in an open interval."""
    low, high = limits
    if not low < value < high:
        wanted = f"above {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise InfeasibleError(f"{where} is {value:g}. It must be {wanted}.")


def read_number(
    given: Any,
    where: str,
    symbols: Iterable[str] = (),
    *,
    limits: tuple[float, float] = (-math.inf, math.inf),
) -> sympy.Expr:
    """Return a number of a design, which must lie in the open interval `limits`.

    A number that holds symbols is checked once they have values. An irrational number, such as
    log(2)/12, becomes the float that a file would hold, so that saving a design changes nothing.
    """
    value = expression(given, where, symbols)
    refuse_epsilon([value], where)
    if not value.is_number:
        return value
    require_within(to_float(value), where, limits)
    return value if value.is_Rational else exact(float(value), where)


def read_float(given: Any, where: str) -> float:
    """Return an argument as a float. It may be any real expression without symbols."""
    if isinstance(given, float) and math.isfinite(given):
        return given
    value = expression(given, where)
    if not value.is_number:
        raise InputError(f"{where} is {value}. Give it a value, or sweep over it in a Study.")
    return to_float(value)


def to_float(value: sympy.Expr) -> float:
    """Return the nearest float, for a rational far sooner than SymPy's own conversion."""
    return float(value.p / value.q) if value.is_Rational else float(value)


def square_root(value: sympy.Expr) -> sympy.Expr:
    """Return the root of what is not negative: exact, unless its digits came from floats."""
    if value.is_Rational and value.p * value.q > _LARGEST_RADICAND:
        return exact(math.sqrt(to_float(value)), "A root")
    return sympy.sqrt(value)


def plain(value: sympy.Expr) -> int | float | str:
    """Return the form for a file: a number where `exact` reads it back unchanged, else text."""
    if value.is_Integer:
        return int(value)
    if value.is_Rational:
        number = to_float(value)
        if 10**6 % value.q == 0 and abs(number) < 1:  # the usual case, and far quicker
            return number
        if Fraction(repr(number)) == Fraction(value.p, value.q) == _from_float(number):
            return number
    elif value.is_number:  # a radical, which is always derived from what a file holds exactly
        return float(value)
    return str(value)


def is_negative(value: sympy.Expr) -> bool:
    """Tell whether `value` is surely below 0, with epsilon infinitesimal and other symbols free."""
    if value.is_Rational:
        return bool(value.p < 0)
    if value.is_number:
        return float(value) < 0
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
    if isinstance(value, sympy.Rational):
        return value
    if isinstance(value, sympy.Expr):
        return value.xreplace({s: values[s.name] for s in value.free_symbols if s.name in values})
    if isinstance(value, Mapping):
        return {key: substitute(item, values) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [substitute(item, values) for item in value]
    return value
