"""Numbers and lists as a protocol writes them in a sentence. A number may hold symbols."""

from collections.abc import Iterable, Mapping
from typing import Any

import sympy

_SIMPLE_DENOMINATOR = 12  # a fraction like 1/3 is clearer than its decimals


def number(value: sympy.Expr | float) -> str:
    """Return a number with up to six digits, a simple fraction, or an expression in symbols."""
    if isinstance(value, sympy.Expr) and not value.is_number:
        return f"({value})" if value.is_Add else str(value)
    text = f"{float(value):.6g}"
    if isinstance(value, sympy.Rational):
        inexact = value < 1 and sympy.Rational(text) != value
        if value.is_Integer or (inexact and value.q <= _SIMPLE_DENOMINATOR):
            return str(value)
    return text


def percent(value: sympy.Expr) -> str:
    """Return a fraction as a percentage, like "63%". One like 1/3 or w stays as it is."""
    text = number(value)
    return f"{100 * float(value):.6g}%" if value.is_number and "/" not in text else text


def listed(texts: Iterable[str], last: str = "and") -> str:
    """Join texts like "a, b and c", or return "none" if there are none."""
    *others, final = list(texts) or ["none"]
    return f"{', '.join(others)} {last} {final}" if others else final


def in_turn(texts: Iterable[str]) -> str:
    """Join texts like "a, then b, and then c"."""
    *others, final = texts
    return f"{', then '.join(others)}, and then {final}" if others else final


def values(given: Any) -> str:
    """Return a number, a list of numbers, or a list of points like "(0.5, 0.1)"."""
    if not isinstance(given, list | tuple):
        return number(given)
    return listed(
        f"({', '.join(map(number, item))})" if isinstance(item, list | tuple) else number(item)
        for item in given
    )


def at_analyses(by_name: Mapping[str, sympy.Expr]) -> str:
    """Return values by analysis, like "0.9 at analysis 1 and 0.7 at analysis 2"."""
    return listed(f"{number(value)} at analysis {name}" for name, value in by_name.items())


def analyses(names: Iterable[str]) -> str:
    """Return a phrase like "analysis 1" or "analyses IA1 and IA2"."""
    names = list(names)
    return f"{'analysis' if len(names) == 1 else 'analyses'} {listed(names)}"


def ratio(sizes: Mapping[str, sympy.Expr]) -> str:
    """Return an allocation, like "C and E in the ratio 1:2"."""
    if len(sizes) == 1:
        return f"{listed(sizes)} alone"
    return f"{listed(sizes)} in the ratio {':'.join(map(number, sizes.values()))}"


def sentence(text: str) -> str:
    """Return a clause as a sentence. It must not start with a user's name, whose case counts."""
    return f"{text[0].upper()}{text[1:]}."
