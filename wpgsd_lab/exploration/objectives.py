"""One number out of a power result."""

from collections.abc import Callable
from typing import Any, TypeAlias

import xarray as xr

from wpgsd_lab.errors import InputError, unknown

Objective: TypeAlias = str | Callable[[xr.Dataset], Any]
_OVERALL = ("power_any", "power_all", "power_success", "expected_rejections")


def value_of(result: xr.Dataset, objective: Objective) -> float:
    """Return a hypothesis's or an overall power at the last analysis, or a function's value."""
    if callable(objective):
        return float(objective(result))
    hypotheses = list(result.hypothesis.values)
    overall = [name for name in _OVERALL if name in result]
    if objective in hypotheses and objective in overall:
        raise InputError(
            f"{objective!r} is both a hypothesis and a variable. Pass a function of the result."
        )
    if objective in hypotheses:
        return float(result.power.values[hypotheses.index(objective), -1])
    if objective in overall:
        return float(result[objective].values[-1])
    raise unknown("objective", objective, [*overall, *hypotheses])
