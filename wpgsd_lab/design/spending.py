"""A spending function by name, with its exact parameters."""

import functools
import inspect
import itertools
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import sympy
from scipy import special

from wpgsd_lab.design.schema import walk
from wpgsd_lab.errors import InfeasibleError, InputError, unknown
from wpgsd_lab.exact import numbers
from wpgsd_lab.numeric import spending_formulas as formulas
from wpgsd_lab.numeric.spending_formulas import SpendingFunction


class Family(NamedTuple):
    formula: Callable[..., float] | None  # None for classical bounds, which have no f(t, alpha)
    forms: tuple[tuple[str, ...], ...]  # the sets of parameters that it accepts
    ordered_to: float = 1.0  # the level up to which every increment is known to rise with it


_AB = (("a", "b"), ("through",))
_T = (("a", "b", "df"), ("df", "through"), ("through",))
FAMILIES = {
    "ldof": Family(functools.partial(formulas.ldof, rho=1.0), ((), ("rho",)), 0.3173),
    "ldpocock": Family(formulas.ldpocock, ((),)),
    "hsd": Family(formulas.hsd, (("gamma",),)),
    "power": Family(formulas.power_family, (("rho",),)),
    "exponential": Family(formulas.exponential, (("nu",),), 0.3678),
    "linear": Family(
        functools.partial(formulas.linear, times=(), shares=()), ((), ("shares", "times"))
    ),
    "step": Family(formulas.step, (("shares", "times"),)),
    "points": Family(formulas.points, (("shares",),)),
    "beta": Family(formulas.beta, _AB),
    **{
        name: Family(functools.partial(formulas.shifted, name=name), _T if name == "t" else _AB)
        for name in formulas.DISTRIBUTIONS
    },
    **{
        f"xi_gallo_{n}": Family(functools.partial(formulas.xi_gallo, method=n), (("gamma",),), 0.0)
        for n in (1, 2, 3)
    },
    **{
        how: Family(functools.partial(formulas.restricted, how=how), (("inner", "lower", "upper"),))
        for how in ("truncated", "trimmed", "gapped")
    },
    "obrien_fleming": Family(None, ((),), 0.0),
    "pocock": Family(None, ((),), 0.0),
    "wang_tsiatis": Family(None, (("delta",),), 0.0),
    "haybittle_peto": Family(None, ((), ("interim",))),
    "nominal": Family(None, (("levels",),)),
}
LIST_DEPTHS = {"times": 1, "shares": 1, "levels": 1, "through": 2}  # of parameters that are lists
_TWO_MEANINGS = {  # a protocol's word may mean the classical bounds, or spending that is like them
    ("obrien_fleming", "ldof"): ("of", "obf", "obrienfleming", "obrienflemingtype"),
    ("pocock", "ldpocock"): ("p", "pk", "pococktype"),
}


def family_named(name: object, where: str) -> str:
    """Return a family's name, given in any letter case."""
    if (family := str(name).strip().lower()) in FAMILIES:
        return family
    for (classical, like), spellings in _TWO_MEANINGS.items():
        if re.sub("[^a-z]", "", family) in spellings:
            raise InputError(
                f"The spending family {name!r} in {where} could mean two designs. Use "
                f"{classical!r} for the classical bounds, or {like!r} for Lan and DeMets's "
                "spending function that is like them."
            )
    raise unknown("spending family", name, FAMILIES, where)


def _rises(values: list[float], strictly: bool) -> bool:
    return all(a < b or (a == b and not strictly) for a, b in itertools.pairwise(values))


def range_fault(family: str, given: Mapping[str, Any]) -> str | None:
    """Return the rule that numeric parameters break, if any."""
    for name in ("rho", "b", "df", "nu", "a" if family == "beta" else ""):
        if given.get(name, 1) <= 0:
            return f"{name} must be above 0"
    if given.get("nu", 1) > 1.5:
        return "nu must be at most 1.5"
    if family.startswith("xi_gallo") and not 0 < given["gamma"] < 1:
        return "gamma must lie between 0 and 1"
    if not 0 <= given.get("lower", 0) < given.get("upper", 1) <= 1:
        return "0 <= lower < upper <= 1 must hold"
    if not -0.5 <= given.get("delta", 0) <= 1:
        return "delta must lie between -0.5 and 1"
    if not all(0 <= level < 0.5 for level in [given.get("interim", 0), *given.get("levels", [])]):
        return "a nominal level is a one-sided p-value, from 0 to below 0.5"
    return _list_fault(family, given)


def _list_fault(family: str, given: Mapping[str, Any]) -> str | None:
    times, shares = given.get("times", []), given.get("shares", [])
    if not _rises([0, *shares, 1], strictly=False):
        return "shares of alpha must lie between 0 and 1, and must not fall"
    if not _rises([0, *times], strictly=True) or max(times, default=0) > 1:
        return "times must rise, between 0 and 1"
    if "times" in given and len(times) != len(shares):
        return "give one share for each time"
    if family == "points" and not shares:
        return "give one share for each analysis"
    if "through" in given:
        points, through = 3 if family == "t" and "df" not in given else 2, given["through"]
        if [len(pair) for pair in through] != [2] * points or not all(
            _rises([0, *column, 1], strictly=True) for column in zip(*through, strict=True)
        ):
            return (
                f"through must be {points} pairs [t, share], both rising strictly between 0 and 1"
            )
    return None


def least_gamma(family: str, alpha: float) -> float:
    """Return the gamma below which a function of Xi and Gallo's overspends."""
    return {
        "xi_gallo_1": 0.5,
        "xi_gallo_2": float(special.ndtr(special.ndtri(alpha / 2) / 2)),
        "xi_gallo_3": alpha / 2 * (1 + 1e-12),
    }[family]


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
    "obrien_fleming", spend by all of a design's analyses together, so they have no f to call.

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
    """Tell one of our families from a user's function, which may answer differently next time."""
    return isinstance(spending.family, str)


def is_classical(spending: Spending) -> bool:
    return isinstance(spending.family, str) and FAMILIES[spending.family].formula is None


def ordered_to(spending: Spending) -> float:
    """Return the level up to which bounds are known not to fall as the level rises."""
    if inner := spending.parameters.get("inner"):
        return ordered_to(inner)
    return FAMILIES[spending.family].ordered_to if isinstance(spending.family, str) else 0.0


def spending_keys(spending: Spending) -> Any:
    """Return the table of a design file, with exact values; a user's function stays one."""
    if not is_named(spending):
        return spending.family
    keys = {"family": spending.family, **_mapped(lambda value: value, spending.parameters)}
    return keys | ({"inner": spending_keys(keys["inner"])} if "inner" in keys else {})


def float_parameters(spending: Spending) -> dict[str, Any]:
    return _mapped(numbers.to_float, spending.parameters)


def _mapped(f: Callable[[Any], Any], parameters: Mapping[str, Any]) -> dict[str, Any]:
    return {name: v if name == "inner" else walk(f, v) for name, v in parameters.items()}


def _numbers_in(spending: Spending) -> list[sympy.Expr]:
    inner = spending.parameters.get("inner")
    found = _numbers_in(inner) if inner else []
    _mapped(found.append, spending.parameters)
    return found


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
    if family == "callable":
        raise InputError(
            f"{where} was the Python function {given.get('name')}, which a file cannot hold. "
            "Pass that function as the spending again."
        )
    if callable(family):
        _require_two_arguments(family, where)
    else:
        family = family_named(family, where)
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
    if depth == 0:
        return numbers.exact(value, where, symbols)
    if not isinstance(value, list | tuple | np.ndarray):
        raise InputError(f"{where} must be a list{' of [t, share] pairs' if depth > 1 else ''}.")
    return tuple(_exact(item, depth - 1, where, symbols) for item in value)


def _read_parameters(
    family: str | SpendingFunction, given: Mapping[str, Any], where: str, symbols: Sequence[str]
) -> dict[str, Any]:
    forms = FAMILIES[family].forms if isinstance(family, str) else ((),)
    for name in given:
        if not any(name in form for form in forms):
            raise unknown("parameter", name, itertools.chain(*forms), f"{where} ({family})")
    if tuple(sorted(given)) not in forms:
        needs = "; or ".join(" and ".join(form) or "nothing" for form in forms)
        raise InputError(f"The family {family!r} in {where} needs {needs}.")
    parameters = {}
    for name, value in sorted(given.items()):
        if name == "inner":
            inner = parameters[name] = read_spending(value, f"inner in {where}", symbols)
            if inner.family == "points" or not is_named(inner) or is_classical(inner):
                raise InputError(f"inner in {where} must be a named family of t, like 'ldof'.")
        else:
            depth = LIST_DEPTHS.get(name, 0)
            parameters[name] = _exact(value, depth, f"{name} in {where}", symbols)
    return parameters


def _formula_of(spending: Spending, where: str) -> SpendingFunction | None:
    if not isinstance(spending.family, str):
        return spending.family
    if spending.symbols:
        return None
    given, formula = float_parameters(spending), FAMILIES[spending.family].formula
    if fault := range_fault(spending.family, given):
        raise InfeasibleError(f"In {where}, {spending!r} is out of range: {fault}.")
    if "through" in given:
        given = formulas.fit_through(spending.family, **given)
    return functools.partial(formula, **given) if formula else None


def check_at_level(spending: Spending, alpha: float, where: str) -> None:
    """Refuse a function that falls or overspends at this alpha."""
    if inner := spending.parameters.get("inner"):
        check_at_level(inner, alpha, where)
    if not isinstance(spending.family, str):
        spent = [spending(t / 100, alpha) for t in range(101)]
        for t, (before, after) in enumerate(itertools.pairwise(spent)):
            if after < before - 1e-9 * alpha:
                raise InfeasibleError(
                    f"The function in {where} falls from {before:.6g} at t = {t / 100:g} to "
                    f"{after:.6g} at t = {(t + 1) / 100:g}. Use one that never falls."
                )
    elif spending.family.startswith("xi_gallo") and not spending.symbols:
        least = least_gamma(spending.family, alpha)
        if float_parameters(spending)["gamma"] < least:
            raise InfeasibleError(
                f"In {where}, {spending!r} overspends at alpha {alpha:g}. Raise gamma past "
                f"{least:.4g}."
            )
