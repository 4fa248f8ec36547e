"""Spending functions f(t, alpha) on floats, and their use over a series of analyses.

`Schedule` pairs a function with its spending times. The formulas of the families follow, and then
`fit_through`, which finds a family's parameters from points on its curve. The table of families is
in `design/spending.py`.
"""

import bisect
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from wpgsd_lab.errors import InfeasibleError, InputError

SpendingFunction = Callable[[float, float], float]


@dataclass(frozen=True)
class Schedule:
    """A spending function with its spending time at each analysis.

    `pure` is True for a built-in function, whose results can be cached. A user's function might
    return another value on the next call.
    """

    function: SpendingFunction
    times: tuple[float, ...]
    pure: bool

    def cumulative(self, level: float, k: int) -> float:
        """Return the alpha spent up to and including analysis k, in a test at `level`."""
        return self.function(self.times[k], level)

    def require_rising(self, before: float, spent: float, level: float, k: int) -> None:
        """Raise an InfeasibleError if the alpha `spent` by analysis k is less than `before`."""
        if spent < before - _slack(level):
            raise InfeasibleError(
                f"The spending function falls at analysis {k + 1}, from {before:.6g} to "
                f"{spent:.6g} at level {level:.6g}. Use one that never falls, at any level."
            )


def _slack(level: float) -> float:
    """Return the rounding error that is allowed in the alpha spent at this level."""
    return 1e-9 * level + 1e-15  # formulas such as 2 - 2 * cdf(z) have an absolute error


def checked_spend(spent: Any, t: float, level: float) -> float:
    """Check that a user's f(t, level) lies between 0 and `level`, and return it as a float."""
    try:
        value = float(spent)
    except (TypeError, ValueError):
        raise InputError(
            f"The spending function returned {spent!r} at t = {t:.6g}. It must return one number."
        ) from None
    if not -_slack(level) <= value <= level + _slack(level):
        fault = "overspends" if value > level else "is not a probability"
        raise InfeasibleError(
            f"The spending function {fault}: f({t:.6g}, {level:.6g}) = {value:.6g}. "
            "f(t, alpha) must lie between 0 and alpha, for every alpha up to 1."
        )
    return min(max(value, 0.0), level)


# Each formula below is for 0 < t < 1. Floors of 1e-300 prevent division by zero after an underflow.


def _two_sided(z: float) -> float:
    """Return 2 * (1 - Phi(z)), without cancellation for large z."""
    return math.erfc(z * math.sqrt(0.5))


def ldof(t: float, alpha: float, rho: float) -> float:
    """Return Lan and DeMets's (1983) O'Brien-Fleming-like spending, with t raised to `rho`."""
    return _two_sided(-float(special.ndtri(alpha / 2)) / max(t ** (rho / 2), 1e-300))


def ldpocock(t: float, alpha: float) -> float:
    """Return Lan and DeMets's (1983) Pocock-like spending."""
    return alpha * math.log1p((math.e - 1) * t)


def hsd(t: float, alpha: float, gamma: float) -> float:
    """Return Hwang, Shih and DeCani's (1990) spending, arranged so that nothing overflows."""
    if abs(gamma) < 1e-100:  # the formula is 0 / 0 at gamma = 0, and its limit is linear
        return alpha * t
    share = math.expm1(-abs(gamma) * t) / math.expm1(-abs(gamma))
    return alpha * share * (math.exp(gamma * (1 - t)) if gamma < 0 else 1.0)


def power_family(t: float, alpha: float, rho: float) -> float:
    """Return Kim and DeMets's (1987) spending, alpha * t^rho."""
    return alpha * float(t**rho)


def exponential(t: float, alpha: float, nu: float) -> float:
    """Return Anderson and Clark's (2010) exponential spending, alpha^(t^-nu)."""
    return math.exp(math.log(alpha) / max(t**nu, 1e-300))


def linear(t: float, alpha: float, times: Sequence[float], shares: Sequence[float]) -> float:
    """Interpolate linearly between the `shares` of alpha that are spent by the given `times`."""
    return alpha * float(np.interp(t, [0, *times, 1], [0, *shares, 1]))


def step(t: float, alpha: float, times: Sequence[float], shares: Sequence[float]) -> float:
    """Return the share of alpha stated for the latest of `times` that t has reached."""
    return alpha * (0.0, *shares)[bisect.bisect_right(times, t)]


def points(analysis: float, alpha: float, shares: Sequence[float]) -> float:
    """Return the share of alpha stated for an analysis, whose number takes the place of t."""
    return alpha * shares[min(int(analysis), len(shares)) - 1]


class Distribution(NamedTuple):
    """A distribution function and its inverse; both take any shape parameter first."""

    cdf: Callable[..., Any]
    quantile: Callable[..., Any]


# The exponents are capped at 700 because math.exp overflows just above 709.
DISTRIBUTIONS = {
    "logistic": Distribution(special.expit, special.logit),
    "normal": Distribution(special.ndtr, special.ndtri),
    "cauchy": Distribution(
        lambda x: math.atan2(1, -x) / math.pi, lambda u: -1 / math.tan(math.pi * u)
    ),
    "t": Distribution(special.stdtr, special.stdtrit),
    "extreme_value": Distribution(
        lambda x: math.exp(-math.exp(min(-x, 700))), lambda u: -math.log(-math.log(u))
    ),
    "extreme_value_2": Distribution(
        lambda x: -math.expm1(-math.exp(min(x, 700))), lambda u: math.log(-math.log1p(-u))
    ),
}


def shifted(
    t: float, alpha: float, name: str, a: float, b: float, df: float | None = None
) -> float:
    """Return alpha * F(a + b * F^-1(t)) for the distribution `name` (Anderson and Clark 2010)."""
    cdf, quantile = DISTRIBUTIONS[name]
    shape = () if df is None else (df,)
    return alpha * float(cdf(*shape, a + b * quantile(*shape, t)))


def beta(t: float, alpha: float, a: float, b: float) -> float:
    """Return alpha times the distribution function of Beta(a, b) at t."""
    return alpha * float(special.betainc(a, b, t))


def xi_gallo(t: float, alpha: float, method: int, gamma: float) -> float:
    """Return Xi and Gallo's (2019) spending, capped at alpha for levels too high for gamma."""
    g = (math.sqrt(1 - t), 1 - t, 1 - math.sqrt(t))[method - 1]
    z = float(special.ndtri(gamma) * g - special.ndtri(alpha / 2))
    return min(_two_sided(z / math.sqrt(t)), alpha)


def restricted(
    t: float, alpha: float, how: str, inner: SpendingFunction, lower: float, upper: float
) -> float:
    """Truncate, trim or gap `inner`, spending all of alpha from `upper`."""
    if t >= upper:
        return alpha
    if how == "gapped":
        return inner(min(t, lower), alpha)
    if t <= lower:
        return 0.0
    return inner((t - lower) / (upper - lower) if how == "truncated" else t, alpha)


def fit_through(
    name: str, through: Sequence[Sequence[float]], df: float | None = None
) -> dict[str, float]:
    """Return the parameters that take a family through the points (t, share of alpha)."""
    from scipy import optimize  # slow to import

    (t1, u1), (t2, u2), *third = through

    def root(f: Callable[[float], float], low: float, high: float) -> float:
        if not f(low) * f(high) <= 0:
            raise InfeasibleError(
                f"No {name} spending function passes through {[list(p) for p in through]}. "
                "Move the points, or give the parameters."
            )
        return float(optimize.brentq(f, low, high, xtol=1e-14))

    if name == "beta":

        def parameters(log_a: float) -> dict[str, float]:
            return {"a": math.exp(log_a), "b": float(special.btdtrib(math.exp(log_a), u1, t1))}

        # For each a, the first point fixes b. Step log(a) up from -5 until the second point is
        # bracketed, and then solve for a.
        log_a = -5.0
        while log_a < 5 and beta(t2, 1.0, **parameters(log_a + 1)) < u2:
            log_a += 1
        return parameters(root(lambda x: beta(t2, 1.0, **parameters(x)) - u2, log_a, log_a + 1))

    if third:  # a third point fixes the t distribution's degrees of freedom
        ((t3, u3),) = third

        def miss(df: float) -> float:
            return shifted(t3, 1.0, name, **fit_through(name, through[:2], df)) - u3

        # Search from the Cauchy distribution (df = 1) to a nearly normal distribution.
        df = root(miss, 1.0, 1000.0)
    shape = () if df is None else (df,)
    # On the quantile scale the function is the straight line y = a + b * x.
    x1, y1, x2, y2 = (float(DISTRIBUTIONS[name].quantile(*shape, v)) for v in (t1, u1, t2, u2))
    b = (y2 - y1) / (x2 - x1)
    return {"a": y1 - b * x1, "b": b} | ({} if df is None else {"df": df})
