"""Spending functions by name, with exact parameters.

The file holds the table `FAMILIES`, the checks of parameter ranges, the class `Spending`, and the
reader that builds a `Spending` from a design's keys. The formulas are in
`numeric/spending_formulas.py`. A new family needs a formula there and an entry in the table.
"""

import functools
import inspect
import itertools
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import sympy
from scipy import special

from wpgsd_lab.design.schema import walk
from wpgsd_lab.errors import InfeasibleError, InputError, unknown
from wpgsd_lab.exact import numbers
from wpgsd_lab.numeric import spending_formulas as formulas
from wpgsd_lab.numeric.spending_formulas import SpendingFunction

_Choices: TypeAlias = Mapping[str, Sequence[Any]]  # the values to choose from, by parameter


class Family(NamedTuple):
    """Everything that the package knows about one family of spending functions."""

    # f(t, alpha, **parameters) for 0 < t < 1. Classical bounds have no such function.
    formula: Callable[..., float] | None
    # The sets of parameter names that the family accepts.
    forms: tuple[tuple[str, ...], ...] = ((),)
    # Parameter values for generated designs. Each must be valid at any alpha up to 0.4.
    usual: _Choices = MappingProxyType({})
    # Values that spend very early or very late, which only the Hypothesis strategies draw.
    extreme: _Choices = MappingProxyType({})
    # The level up to which the alpha spent between any two times is known to rise with the level.
    # That always holds for alpha times a function of t. Give 0 if nothing is known.
    ordered_to: float = 1.0
    # Returns the rule that the parameters break, for limits that `_range_fault` does not check.
    range_fault: Callable[[Mapping[str, Any]], str | None] = lambda _parameters: None
    # Returns the gamma below which the function overspends at a given alpha, if there is a limit.
    least_gamma: Callable[[float], float] | None = None


def _shifted_family(name: str, **usual: Sequence[Any]) -> Family:
    """Return the family alpha * F(a + b * F^-1(t)) for the named distribution function F."""
    forms = _T_FORMS if "df" in usual else _A_B_FORMS
    formula = functools.partial(formulas.shifted, name=name)
    return Family(formula, forms, {"a": [-1, -2], "b": [1, "3/2"], **usual})


def _xi_gallo_family(method: int, gammas: list[str], least: Callable[[float], float]) -> Family:
    """Return the family of Xi and Gallo's method 1, 2 or 3."""
    return Family(
        functools.partial(formulas.xi_gallo, method=method),
        (("gamma",),),
        {"gamma": gammas},
        ordered_to=0.0,
        range_fault=lambda p: None if 0 < p["gamma"] < 1 else "gamma must lie between 0 and 1",
        least_gamma=least,
    )


def _restricted_family(how: str, usual_lower: str) -> Family:
    """Return a family that truncates, trims or gaps another spending function."""
    inner = {"family": "hsd", "gamma": -2}
    usual: _Choices = {"inner": [inner], "lower": [usual_lower], "upper": ["9/10"]}
    return Family(functools.partial(formulas.restricted, how=how), (tuple(usual),), usual)


_A_B_FORMS = (("a", "b"), ("through",))
_T_FORMS = (("a", "b", "df"), ("df", "through"), ("through",))
# Generated designs draw families and parameters by position, so the order fixes what a seed gives.
FAMILIES = {
    "linear": Family(
        functools.partial(formulas.linear, times=(), shares=()), ((), ("shares", "times"))
    ),
    "ldof": Family(
        functools.partial(formulas.ldof, rho=1.0),
        ((), ("rho",)),
        ordered_to=0.3173,  # 2 * Phi(-1), rounded down
    ),
    "ldpocock": Family(formulas.ldpocock),
    "hsd": Family(formulas.hsd, (("gamma",),), {"gamma": [-4, -2, 1]}, {"gamma": [-10, 3]}),
    "power": Family(formulas.power_family, (("rho",),), {"rho": [2, 3, "1/2"]}),
    "exponential": Family(
        formulas.exponential,
        (("nu",),),
        {"nu": ["4/5", "1/2"]},
        ordered_to=0.3678,  # 1 / e, rounded down
    ),
    "step": Family(
        formulas.step,
        (("shares", "times"),),
        usual={"times": [["1/10", "3/5"]], "shares": [["1/10", "1/2"], ["1/4", "3/4"]]},
        extreme={"times": [["3/4"]], "shares": [["1/10"], [1]]},
    ),
    "points": Family(
        formulas.points,
        (("shares",),),
        range_fault=lambda p: None if p["shares"] else "give one share for each analysis",
    ),
    "logistic": _shifted_family("logistic"),
    "normal": _shifted_family("normal"),
    "cauchy": _shifted_family("cauchy"),
    "t": _shifted_family("t", df=[4]),
    "extreme_value": _shifted_family("extreme_value", a=[0, "-1/2"], b=[1, "1/2"]),
    "extreme_value_2": _shifted_family("extreme_value_2"),
    "beta": Family(
        formulas.beta,
        _A_B_FORMS,
        {"a": [2, 3], "b": [1, 2]},
        range_fault=lambda p: "a must be above 0" if p.get("a", 1) <= 0 else None,
    ),
    "xi_gallo_1": _xi_gallo_family(1, ["3/5", "4/5"], lambda _alpha: 0.5),
    "xi_gallo_2": _xi_gallo_family(
        2, ["2/5", "3/5"], lambda alpha: float(special.ndtr(special.ndtri(alpha / 2) / 2))
    ),
    # The factor excludes gamma = alpha / 2 itself, which spends all of alpha at once.
    "xi_gallo_3": _xi_gallo_family(3, ["1/4", "2/5"], lambda alpha: alpha / 2 * (1 + 1e-12)),
    "truncated": _restricted_family("truncated", usual_lower="1/10"),
    "trimmed": _restricted_family("trimmed", usual_lower="1/10"),
    "gapped": _restricted_family("gapped", usual_lower="2/5"),
    "obrien_fleming": Family(None, ordered_to=0.0),
    "pocock": Family(None, ordered_to=0.0),
    "wang_tsiatis": Family(None, (("delta",),), {"delta": ["1/4", "1/10"]}, ordered_to=0.0),
    "haybittle_peto": Family(None, ((), ("interim",))),
    "nominal": Family(None, (("levels",), ("inner", "levels"))),
}
# The parameters that are lists (depth 1) or lists of pairs (depth 2). All others are numbers.
_LIST_DEPTHS = {"times": 1, "shares": 1, "levels": 1, "through": 2}
# Spellings that could mean either classical bounds or the spending function that resembles them.
_AMBIGUOUS_NAMES = {
    ("obrien_fleming", "ldof"): ("of", "obf", "obrienfleming", "obrienflemingtype"),
    ("pocock", "ldpocock"): ("p", "pk", "pococktype"),
}


def _family_named(name: object, where: str) -> str:
    """Return the key of `FAMILIES` for a name in any letter case, or raise an InputError."""
    family = str(name).strip().lower()
    if family in FAMILIES:
        return family
    for (classical, like), spellings in _AMBIGUOUS_NAMES.items():
        if re.sub("[^a-z]", "", family) in spellings:
            raise InputError(
                f"The spending family {name!r} in {where} could mean two designs. Use "
                f"{classical!r} for the classical bounds, or {like!r} for Lan and DeMets's "
                "spending function that is like them."
            )
    raise unknown("spending family", name, FAMILIES, where)


def _rises(values: list[float], strictly: bool) -> bool:
    return all(a < b or (a == b and not strictly) for a, b in itertools.pairwise(values))


def _range_fault(family: str, given: Mapping[str, Any]) -> str | None:
    """Return the rule that a family's numeric parameters break, or None if they are in range.

    The limits here go by the name of the parameter, and hold in every family that uses the name.
    """
    for name in ("rho", "b", "df", "nu"):
        if given.get(name, 1) <= 0:
            return f"{name} must be above 0"
    if given.get("nu", 1) > 1.5:
        return "nu must be at most 1.5"
    if not 0 <= given.get("lower", 0) < given.get("upper", 1) <= 1:
        return "0 <= lower < upper <= 1 must hold"
    if not -0.5 <= given.get("delta", 0) <= 1:
        return "delta must lie between -0.5 and 1"
    if not all(0 <= level < 0.5 for level in [given.get("interim", 0), *given.get("levels", [])]):
        return "a nominal level is a one-sided p-value, from 0 to below 0.5"
    return FAMILIES[family].range_fault(given) or _list_fault(family, given)


def _list_fault(family: str, given: Mapping[str, Any]) -> str | None:
    """Return the rule that the list `times`, `shares` or `through` breaks, or None."""
    times, shares = given.get("times", []), given.get("shares", [])
    if not _rises([0, *shares, 1], strictly=False):
        return "shares of alpha must lie between 0 and 1, and must not fall"
    if not _rises([0, *times], strictly=True) or max(times, default=0) > 1:
        return "times must rise, between 0 and 1"
    if "times" in given and len(times) != len(shares):
        return "give one share for each time"
    if "through" in given:
        through = given["through"]
        points = 3 if family == "t" and "df" not in given else 2  # a point for each unknown
        if [len(pair) for pair in through] != [2] * points or not all(
            _rises([0, *column, 1], strictly=True) for column in zip(*through, strict=True)
        ):
            return (
                f"through must be {points} pairs [t, share], both rising strictly between 0 and 1"
            )
    return None


@dataclass(frozen=True, init=False, repr=False)
class Spending:
    """A spending function f(t, alpha): how much of alpha may be used by spending time t.

    Parameters
    ----------
    family : str or callable
        A family's name, such as "ldof" or "hsd", or any function f(t, alpha).
    **parameters
        The family's parameters. They may hold SymPy symbols.

    Raises
    ------
    InputError
        If the family or a parameter is unknown, or a value is out of range.

    See Also
    --------
    plot_spending : Draws spending functions.

    Notes
    -----
    The manual's page on the design lists the families. Classical bounds, such as
    "obrien_fleming", spend by all of a design's analyses together, so they have no f to call. The
    same holds for "nominal", even where a function `inner` follows its stated `levels`.

    References
    ----------
    Lan and DeMets (1983); Hwang, Shih and DeCani (1990); Anderson and Clark (2010); Xi and Gallo
    (2019).

    Examples
    --------
    >>> round(wl.Spending("hsd", gamma=-4)(0.5, 0.025), 6)
    0.00298
    """

    family: str | SpendingFunction
    _parameters: tuple[tuple[str, Any], ...]
    _formula: SpendingFunction | None = field(compare=False)

    def __init__(self, family: str | SpendingFunction, **parameters: Any) -> None:
        _fill(self, family, parameters, "spending", ())

    @property
    def parameters(self) -> dict[str, Any]:
        """The exact parameters, by name."""
        return dict(self._parameters)

    @functools.cached_property
    def symbols(self) -> tuple[str, ...]:
        """The names of the free symbols."""
        return numbers.symbol_names(_numbers_in(self))

    def __hash__(self) -> int:
        return hash((self.family, self._parameters)) if is_named(self) else 0

    def __reduce__(self) -> tuple[Any, ...]:
        return read_spending, (spending_keys(self), "spending")

    @classmethod
    def _read(cls, value: Any, where: str) -> "Spending":  # named in the pickles of release 0.1.0
        return read_spending(value, where)

    def __repr__(self) -> str:
        given = _mapped(numbers.plain, self.parameters)
        return f"Spending({self.family!r}{''.join(f', {k}={v!r}' for k, v in given.items())})"

    def __call__(self, t: float, alpha: float) -> float:
        """Return the alpha spent by time t. For `points`, t is the number of the analysis."""
        if self._formula is None:
            if self.symbols:
                raise InputError(
                    f"{self!r} holds symbols. Give them values with the design's subs."
                )
            raise InputError(
                f"{self!r} spends by all of a design's analyses, and has no value at one time. "
                "See alpha_spent in the design's boundaries."
            )
        if t <= 0 or alpha <= 0:
            return 0.0
        if self.family == "points":
            return self._formula(t, alpha)
        if not isinstance(self.family, str):
            return formulas.checked_spend(self._formula(min(t, 1.0), alpha), t, alpha)
        return alpha if t >= 1 else self._formula(t, alpha)


SpendingLike: TypeAlias = Spending | SpendingFunction | Mapping[str, Any]


def is_named(spending: Spending) -> bool:
    """Return True for a built-in family, and False for a Python function from the user."""
    return isinstance(spending.family, str)


def is_classical(spending: Spending) -> bool:
    """Return True for bounds, such as Pocock's, that have no spending function f(t, alpha)."""
    return isinstance(spending.family, str) and FAMILIES[spending.family].formula is None


def follows_stated_levels(spending: Spending) -> bool:
    """Return True for stated nominal levels that are followed by a spending function."""
    return spending.family == "nominal" and "inner" in spending.parameters


def ordered_to(spending: Spending) -> float:
    """Return the level up to which nominal p-value bounds are known to rise with the level."""
    inner = spending.parameters.get("inner")
    if inner:
        return ordered_to(inner)
    return FAMILIES[spending.family].ordered_to if isinstance(spending.family, str) else 0.0


def spending_keys(spending: Spending) -> Any:
    """Return the spending as a design file's table of exact values, or as the user's function."""
    if not is_named(spending):
        return spending.family
    keys = {"family": spending.family, **_mapped(lambda value: value, spending.parameters)}
    return keys | ({"inner": spending_keys(keys["inner"])} if "inner" in keys else {})


def float_parameters(spending: Spending) -> dict[str, Any]:
    return _mapped(numbers.to_float, spending.parameters)


def _mapped(f: Callable[[Any], Any], parameters: Mapping[str, Any]) -> dict[str, Any]:
    """Apply f to every number in the parameters, leaving an inner spending function as it is."""
    return {name: v if name == "inner" else walk(f, v) for name, v in parameters.items()}


def _numbers_in(spending: Spending) -> list[sympy.Expr]:
    """Return every number in the parameters, including the numbers of an inner function."""
    inner = spending.parameters.get("inner")
    values = _numbers_in(inner) if inner else []
    _mapped(values.append, spending.parameters)
    return values


def read_spending(value: Any, where: str, symbols: Sequence[str] = ()) -> Spending:
    """Return a `Spending` from a design file's table or a function; `where` names it in errors."""
    if isinstance(value, Spending):
        return value
    if callable(value):
        value = {"family": value}
    if not isinstance(value, Mapping) or "family" not in value:
        raise InputError(f'{where} must name a family, like {{ family = "hsd", gamma = -4 }}.')
    spending = object.__new__(Spending)
    parameters = {key: item for key, item in value.items() if key != "family"}
    _fill(spending, value["family"], parameters, where, symbols)
    return spending


def _fill(
    spending: Spending, family: Any, given: Mapping[str, Any], where: str, symbols: Sequence[str]
) -> None:
    """Check a family and its parameters, and set the fields of a new, frozen `Spending`."""
    if family == "callable":
        raise InputError(
            f"{where} was the Python function {given.get('name')}, which a file cannot hold. "
            "Pass that function as the spending again."
        )
    if callable(family):
        _require_two_arguments(family, where)
    else:
        family = _family_named(family, where)
    parameters = _read_parameters(family, given, where, symbols)
    object.__setattr__(spending, "family", family)
    object.__setattr__(spending, "_parameters", tuple(parameters.items()))
    numbers.refuse_epsilon(_numbers_in(spending), f"{where}")
    object.__setattr__(spending, "_formula", _formula_of(spending, where))


def _require_two_arguments(function: SpendingFunction, where: str) -> None:
    try:
        inspect.signature(function).bind(0.5, 0.025)
    except TypeError:
        raise InputError(f"The function in {where} must take two arguments, t and alpha.") from None
    except ValueError:  # a compiled function may have no signature
        pass


def _exact(value: Any, depth: int, where: str, symbols: Sequence[str]) -> Any:
    """Read a parameter as exact numbers, nested in `depth` levels of tuples."""
    if depth == 0:
        return numbers.exact(value, where, symbols)
    if not isinstance(value, list | tuple | np.ndarray):
        raise InputError(f"{where} must be a list{' of [t, share] pairs' if depth > 1 else ''}.")
    return tuple(_exact(item, depth - 1, where, symbols) for item in value)


def _read_parameters(
    family: str | SpendingFunction, given: Mapping[str, Any], where: str, symbols: Sequence[str]
) -> dict[str, Any]:
    """Return the exact parameters, after checking that the family accepts this set of names."""
    forms = FAMILIES[family].forms if isinstance(family, str) else ((),)
    for name in given:
        if not any(name in form for form in forms):
            raise unknown("parameter", name, itertools.chain(*forms), f"{where} ({family})")
    if set(given) not in map(set, forms):
        needs = "; or ".join(" and ".join(form) or "nothing" for form in forms)
        raise InputError(f"The family {family!r} in {where} needs {needs}.")
    parameters = {}
    for name, value in sorted(given.items()):
        if name == "inner":
            inner = parameters[name] = read_spending(value, f"inner in {where}", symbols)
            if inner.family == "points" or not is_named(inner) or is_classical(inner):
                raise InputError(f"inner in {where} must be a named family of t, like 'ldof'.")
        else:
            depth = _LIST_DEPTHS.get(name, 0)
            parameters[name] = _exact(value, depth, f"{name} in {where}", symbols)
    return parameters


def _formula_of(spending: Spending, where: str) -> SpendingFunction | None:
    """Check the ranges and return f(t, alpha), or None for classical bounds or free symbols."""
    if not isinstance(spending.family, str):
        return spending.family
    if spending.symbols:
        return None
    given, formula = float_parameters(spending), FAMILIES[spending.family].formula
    fault = _range_fault(spending.family, given)
    if fault:
        raise InfeasibleError(f"In {where}, {spending!r} is out of range: {fault}.")
    if "through" in given:
        given = formulas.fit_through(spending.family, **given)
    return functools.partial(formula, **given) if formula else None


def check_at_level(spending: Spending, alpha: float, where: str) -> None:
    """Raise an InfeasibleError if the function falls or overspends at this alpha.

    A user's function is tried at steps of 0.01 in t, and may fall by a rounding error.
    """
    inner = spending.parameters.get("inner")
    if inner:
        check_at_level(inner, alpha, where)
    if not isinstance(spending.family, str):
        spent = [spending(t / 100, alpha) for t in range(101)]
        for t, (before, after) in enumerate(itertools.pairwise(spent)):
            if after < before - 1e-9 * alpha:
                raise InfeasibleError(
                    f"The function in {where} falls from {before:.6g} at t = {t / 100:g} to "
                    f"{after:.6g} at t = {(t + 1) / 100:g}. Use one that never falls."
                )
        return
    least_gamma = FAMILIES[spending.family].least_gamma
    if least_gamma and not spending.symbols:
        least = least_gamma(alpha)
        if float_parameters(spending)["gamma"] < least:
            raise InfeasibleError(
                f"In {where}, {spending!r} overspends at alpha {alpha:g}. Raise gamma past "
                f"{least:.4g}."
            )
