"""Exact numbers and expressions: reading them from user input, and writing them to files.

The parser for text comes first, then the readers (`expression`, `exact`, `read_number` and
`read_float`), then conversions and the substitution of symbols. Throughout, the argument `where`
names the value in error messages.
"""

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
# A simple fraction such as "3/7", which can be read without the parser.
_RATIO = re.compile(r"([1-9][0-9]{0,9})/([1-9][0-9]{0,9})")
# These three limits keep a short text, such as "9**9**9", from taking unbounded time or memory.
# They are far above what a design needs.
_LONGEST_TEXT = 1000
_HIGHEST_POWER = 16
_LARGEST = 1e100
# SymPy factors the number under a square root, which is slow for numbers larger than this.
_LARGEST_RADICAND = 10**12


def _from_float(value: float) -> Fraction:
    """Return the fraction that a float stands for, such as 3/10 for 0.3 or for 0.1 + 0.2.

    A fraction with a denominator up to a million is chosen if it is within four units in the last
    place, which allows for a few rounded operations. Otherwise the printed decimal is used.
    """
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
                    return _require_modest_size(function(*map(build, arguments)))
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


def _require_modest_size(value: sympy.Expr) -> sympy.Expr:
    """Return `value`, or raise SyntaxError if it holds a huge number or a high power.

    Further arithmetic on such a value could take too long. `_parse` turns the SyntaxError into an
    InputError.
    """
    rationals, powers = value.atoms(sympy.Rational), value.atoms(sympy.Pow, sympy.exp)
    if any(max(abs(r.p), r.q) > _LARGEST**3 for r in rationals):
        raise SyntaxError
    if any(p.exp.is_number and abs(p.exp) > _HIGHEST_POWER for p in powers):
        raise SyntaxError
    return value


def _power(base: sympy.Expr, power: sympy.Expr) -> sympy.Expr:
    """Return base**power, or raise SyntaxError if the power is too high or powers are stacked."""
    nested = any(inner.exp.is_Integer and inner.exp > 1 for inner in base.atoms(sympy.Pow))
    if power.is_number and (abs(power) > _HIGHEST_POWER or (nested and abs(power) > 1)):
        raise SyntaxError
    return _require_modest_size(base**power)


def expression(value: Any, where: str, symbols: Iterable[str] = ()) -> sympy.Expr:
    """Return `value` as a real SymPy expression, with floats replaced by exact fractions.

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
    # Converting through the printed form makes a float32 value of 0.3 become exactly 3/10.
    fraction = Fraction(value) if isinstance(value, Decimal) else _from_float(float(str(value)))
    return sympy.Rational(fraction.numerator, fraction.denominator)


def refuse_epsilon(values: Iterable[sympy.Expr], where: str) -> None:
    """Raise an InputError if any value contains `epsilon`, which is allowed only in a graph."""
    if any(not value.is_Rational and value.has(epsilon) for value in values):
        raise InputError(f"{where} holds epsilon, which only a graph may. Use another symbol.")


def require_within(value: float, where: str, limits: tuple[float, float]) -> None:
    """Raise an error unless a value lies in an open interval."""
    low, high = limits
    if not low < value < high:
        wanted = f"above {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise InfeasibleError(f"{where} is {value:g}. It must be {wanted}.")


def read_number(
    raw: Any,
    where: str,
    symbols: Iterable[str] = (),
    *,
    limits: tuple[float, float] = (-math.inf, math.inf),
) -> sympy.Expr:
    """Return a number of a design, which must lie in the open interval `limits`.

    A number that holds symbols is checked once they have values. An irrational number, such as
    log(2)/12, becomes the float that a file would hold, so that saving a design changes nothing.
    """
    value = expression(raw, where, symbols)
    refuse_epsilon([value], where)
    if not value.is_number:
        return value
    require_within(to_float(value), where, limits)
    return value if value.is_Rational else exact(float(value), where)


def read_float(raw: Any, where: str) -> float:
    """Return an argument as a float. It may be any real expression without symbols."""
    if isinstance(raw, float) and math.isfinite(raw):
        return raw
    value = expression(raw, where)
    if not value.is_number:
        raise InputError(f"{where} is {value}. Give it a value, or sweep over it in a Study.")
    return to_float(value)


def to_float(value: sympy.Expr) -> float:
    """Return the nearest float. For a rational this is much faster than SymPy's conversion."""
    return float(value.p / value.q) if value.is_Rational else float(value)


def square_root(value: sympy.Expr) -> sympy.Expr:
    """Return the square root of a value that is not negative.

    The root is exact, unless the value is a fraction with many digits, as when it came from a
    float. The root is then computed in floating point and converted to a fraction.
    """
    if value.is_Rational and value.p * value.q > _LARGEST_RADICAND:
        return exact(math.sqrt(to_float(value)), "A root")
    return sympy.sqrt(value)


def plain(value: sympy.Expr) -> int | float | str:
    """Return the form in which a value is written to a file.

    A rational becomes an int or a float if `exact` would read that back unchanged, and text
    otherwise. An irrational number becomes a float, and a symbolic expression becomes text.
    """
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
    """Return True if `value` is certainly negative, taking `epsilon` as positive and tiny.

    The answer is False for any value that depends on another symbol.
    """
    if value.is_Rational:
        return bool(value.p < 0)
    if value.is_number:
        return float(value) < 0
    value = sympy.cancel(value)
    if value.free_symbols - {epsilon}:
        return False
    # As epsilon tends to 0, the lowest-order term of a polynomial decides its sign.
    top, bottom = (sympy.Poly(part, epsilon).EC() for part in value.as_numer_denom())
    return bool(top * bottom < 0)


def symbol_names(values: Iterable[sympy.Expr]) -> tuple[str, ...]:
    """Return the sorted names of the free symbols, apart from epsilon."""
    symbols = {s for value in values if not value.is_Rational for s in value.free_symbols}
    return tuple(sorted({s.name for s in symbols - {epsilon}}))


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
