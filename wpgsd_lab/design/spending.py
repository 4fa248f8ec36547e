"""Spending functions by name, with their exact parameters and the ranges of those."""

import functools
import inspect
import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from wpgsd_lab.design.schema import walk
from wpgsd_lab.errors import InfeasibleError, InputError, unknown
from wpgsd_lab.exact import numbers
from wpgsd_lab.numeric import spending as formulas
from wpgsd_lab.numeric.spending import SpendingFunction


class _Family(NamedTuple):
    formula: Callable[..., float]
    forms: tuple[tuple[str, ...], ...]  # the sets of parameters that it accepts
    ordered_to: float = 1.0  # the level up to which every increment is known to rise with it


_AB = (("a", "b"), ("through",))
_T = (("a", "b", "df"), ("df", "through"), ("through",))
_FAMILIES = {
    "ldof": _Family(functools.partial(formulas.ldof, rho=1.0), ((), ("rho",)), 0.3173),
    "ldpocock": _Family(formulas.ldpocock, ((),)),
    "hsd": _Family(formulas.hsd, (("gamma",),)),
    "power": _Family(formulas.power, (("rho",),)),
    "exponential": _Family(formulas.exponential, (("nu",),), 0.3678),
    "linear": _Family(formulas.linear, ((), ("shares", "times"))),
    "step": _Family(formulas.step, (("shares", "times"),)),
    "points": _Family(formulas.points, (("shares",),)),
    "beta": _Family(formulas.beta, _AB),
    **{
        name: _Family(functools.partial(formulas.shifted, name=name), _T if name == "t" else _AB)
        for name in formulas.DISTRIBUTIONS
    },
    **{
        f"xi_gallo_{n}": _Family(functools.partial(formulas.xi_gallo, method=n), (("gamma",),), 0.0)
        for n in (1, 2, 3)
    },
    **{
        how: _Family(
            functools.partial(formulas.restricted, how=how), (("inner", "lower", "upper"),)
        )
        for how in ("truncated", "trimmed", "gapped")
    },
}
_DEPTHS = {"times": 1, "shares": 1, "through": 2}  # of the lists in a parameter


def _exact(value: Any, depth: int, where: str, symbols: tuple[str, ...]) -> Any:
    if depth == 0:
        return numbers.exact(value, where, symbols)
    if not isinstance(value, list | tuple | np.ndarray):
        raise InputError(f"{where} must be a list{' of [t, share] pairs' * (depth > 1)}.")
    return tuple(_exact(item, depth - 1, where, symbols) for item in value)


def _each(f: Callable[[Any], Any], value: Any) -> Any:
    return value if isinstance(value, Spending) else walk(f, value)


def _rises(values: list[float], strictly: bool) -> bool:
    return all(a < b or (a == b and not strictly) for a, b in itertools.pairwise(values))


def _range_fault(family: str, given: dict[str, Any]) -> str | None:
    """Return the rule that numeric parameters break, if any."""
    for name in ("rho", "b", "df", "nu", *("a",) * (family == "beta")):
        if given.get(name, 1) <= 0:
            return f"{name} must be above 0"
    times, shares, through = (given.get(name, []) for name in _DEPTHS)
    points = 3 if family == "t" and "df" not in given else 2
    rules = {
        "nu must be at most 1.5": given.get("nu", 1) <= 1.5,
        "gamma must lie between 0 and 1": "xi_gallo" not in family or 0 < given["gamma"] < 1,
        "0 <= lower < upper <= 1 must hold": 0
        <= given.get("lower", 0)
        < given.get("upper", 1)
        <= 1,
        "shares of alpha must lie between 0 and 1, and must not fall": _rises(
            [0, *shares, 1], False
        ),
        "times must rise, between 0 and 1": _rises([0, *times], True)
        and all(t <= 1 for t in times),
        "give one share for each time": "times" not in given or len(times) == len(shares),
        "give one share for each analysis": family != "points" or bool(shares),
        f"through must be {points} pairs [t, share], both rising strictly between 0 and 1": (
            "through" not in given
            or (
                [len(pair) for pair in through] == [2] * points
                and all(_rises([0, *column, 1], True) for column in zip(*through, strict=True))
            )
        ),
    }
    return next((rule for rule, holds in rules.items() if not holds), None)


@dataclass(frozen=True, init=False, repr=False)
class Spending:
    """A spending function f(t, alpha): how much of alpha may be used by spending time t.

    Parameters
    ----------
    family
        A name from docs/design-file.md, or any callable f(t, alpha).
    **parameters
        The family's parameters. They may hold SymPy symbols.

    Examples
    --------
    >>> round(Spending("hsd", gamma=-4)(0.5, 0.025), 6)
    0.00298
    """

    family: str | SpendingFunction
    _parameters: tuple[tuple[str, Any], ...]

    def __init__(self, family: str | SpendingFunction, **parameters: Any) -> None:
        self._build(family, parameters, "spending", ())

    @classmethod
    def _read(cls, value: Any, where: str, symbols: tuple[str, ...] = ()) -> "Spending":
        if isinstance(value, Spending):
            return value
        if callable(value):
            value = {"family": value}
        if not isinstance(value, Mapping) or "family" not in value:
            raise InputError(f'{where} must name a family, like {{ family = "hsd", gamma = -4 }}.')
        self = object.__new__(cls)
        parameters = {key: item for key, item in value.items() if key != "family"}
        self._build(value["family"], parameters, where, symbols)
        return self

    def _build(
        self, family: Any, given: dict[str, Any], where: str, symbols: tuple[str, ...]
    ) -> None:
        if family == "callable":
            raise InputError(
                f"{where} was the Python function {given.get('name')}, which a file cannot hold. "
                "Pass that function as the spending again."
            )
        if callable(family):
            try:
                inspect.signature(family).bind(0.5, 0.025)
            except TypeError:
                raise InputError(
                    f"The function in {where} must take two arguments, t and alpha."
                ) from None
            except ValueError:  # a compiled function may have no signature
                pass
        if not callable(family) and str(family) not in _FAMILIES:
            raise unknown("spending family", family, _FAMILIES, where)
        forms = ((),) if callable(family) else _FAMILIES[family].forms
        for name in given:
            if not any(name in form for form in forms):
                raise unknown("parameter", name, itertools.chain(*forms), f"{where} ({family})")
        if tuple(sorted(given)) not in forms:
            needs = "; or ".join(" and ".join(form) or "nothing" for form in forms)
            raise InputError(f"The family {family!r} in {where} needs {needs}.")
        parameters = {
            name: Spending._read(value, f"inner in {where}", symbols)
            if name == "inner"
            else _exact(value, _DEPTHS.get(name, 0), f"{name} in {where}", symbols)
            for name, value in sorted(given.items())
        }
        if "inner" in parameters and (
            parameters["inner"].family == "points" or not parameters["inner"]._named
        ):
            raise InputError(f"inner in {where} must be a named family of t, and not 'points'.")
        vars(self).update(family=family, _parameters=tuple(parameters.items()), _where=where)
        if any(value.has(numbers.epsilon) for value in self._numbers()):
            raise InputError(f"{where} holds epsilon, which only a graph may. Use another symbol.")
        if not self._symbols:
            _ = self._formula  # checks the ranges

    def __hash__(self) -> int:
        return hash((self.family, self._parameters)) if self._named else 0

    def __reduce__(self) -> tuple[Any, ...]:
        return Spending._read, (self._spec(), "spending")

    def __repr__(self) -> str:
        given = {name: _each(numbers.plain, value) for name, value in self._parameters}
        return f"Spending({self.family!r}{''.join(f', {k}={v!r}' for k, v in given.items())})"

    def __call__(self, t: float, alpha: float) -> float:
        """Return the alpha spent by time t. For `points`, t is the number of the analysis."""
        if t <= 0 or alpha <= 0:
            return 0.0
        if self.family == "points":
            return self._formula(t, alpha)
        if not self._named:
            return formulas.checked_spend(self._formula(min(t, 1.0), alpha), t, alpha)
        return alpha if t >= 1 else self._formula(t, alpha)

    @property
    def _named(self) -> bool:
        return isinstance(self.family, str)

    def _spec(self) -> Any:
        if not self._named:
            return self.family
        spec = {name: _each(lambda v: v, value) for name, value in self._parameters}
        if "inner" in spec:
            spec["inner"] = spec["inner"]._spec()
        return {"family": self.family, **spec}

    def _numbers(self) -> list[Any]:
        found: list[Any] = []
        for name, value in self._parameters:
            found.extend(value._numbers()) if name == "inner" else _each(found.append, value)
        return found

    @property
    def _symbols(self) -> tuple[str, ...]:
        return numbers.symbol_names(self._numbers())

    @functools.cached_property
    def _formula(self) -> SpendingFunction:
        if not isinstance(self.family, str):
            return self.family
        if self._symbols:
            raise InputError(f"{self!r} holds symbols. Give them values with the design's subs.")
        given = {name: _each(numbers.to_float, value) for name, value in self._parameters}
        if fault := _range_fault(self.family, given):
            raise InfeasibleError(f"In {vars(self)['_where']}, {self!r} is out of range: {fault}.")
        if "through" in given:
            given = formulas.fit_through(self.family, **given)
        if self.family == "linear" and not given:
            given = {"times": [], "shares": []}
        return functools.partial(_FAMILIES[self.family].formula, **given)

    def _ordered_to(self) -> float:
        """Return the level up to which bounds are known not to fall as the level rises."""
        inner = dict(self._parameters).get("inner")
        if inner:
            return float(inner._ordered_to())
        return _FAMILIES[self.family].ordered_to if isinstance(self.family, str) else 0.0

    def _check_at(self, alpha: float, where: str) -> None:
        """Refuse a function that falls or overspends at this alpha."""
        given = dict(self._parameters)
        if "inner" in given:
            given["inner"]._check_at(alpha, where)
        if not self._named:
            spent = [self(t / 100, alpha) for t in range(101)]
            for t, (before, after) in enumerate(itertools.pairwise(spent)):
                if after < before - 1e-9 * alpha:
                    raise InfeasibleError(
                        f"The function in {where} falls from {before:.6g} at t = {t / 100:g} to "
                        f"{after:.6g} at t = {(t + 1) / 100:g}. Use one that never falls."
                    )
        elif str(self.family).startswith("xi_gallo") and not self._symbols:
            second = special.ndtr(special.ndtri(alpha / 2) / 2)
            least = {"1": 0.5, "2": second, "3": alpha / 2 * (1 + 1e-12)}[str(self.family)[-1]]
            if numbers.to_float(given["gamma"]) < least:
                raise InfeasibleError(
                    f"In {where}, {self!r} overspends at alpha {alpha:g}. Raise gamma past "
                    f"{least:.4g}."
                )
