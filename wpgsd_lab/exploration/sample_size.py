"""The scale of a design's counts that reaches a target power."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any

from scipy import special

from wpgsd_lab.cautions import warns_once
from wpgsd_lab.design.design import Design, require_design
from wpgsd_lab.design.resizing import with_scaled_counts
from wpgsd_lab.errors import InputError
from wpgsd_lab.exploration.objectives import Objective, error_of, value_of
from wpgsd_lab.exploration.power import power_of
from wpgsd_lab.exploration.size_search import FEWEST_TRIALS, obeys_futility, solve_log_factor
from wpgsd_lab.exploration.survival_size import solve_survival
from wpgsd_lab.exploration.trials.outcomes import last_tests
from wpgsd_lab.exploration.trials.simulation import Estimated
from wpgsd_lab.inference.results import BY_HYPOTHESIS, Variables

if TYPE_CHECKING:
    import xarray as xr

_WIDEST = 1e6  # the largest factor tried
_SLOPE_STEP = 0.05  # in the log of the scale; wide enough that simulation error does not show


def _with(result: Estimated, variables: Variables) -> Estimated:
    return dataclasses.replace(result, variables=result.variables | variables)


def _solve(
    design: Design, target: float, objective: Objective, options: Mapping[str, Any]
) -> Estimated:
    simulated = power_of(design, **options).attrs["trials"]
    floor = None
    if obeys_futility(design, options):
        ignoring = _solve(design, target, objective, {**options, "obey_futility": False})
        floor = math.log(ignoring["scale"])
    if simulated and not options.get("trials"):
        options = {**options, "trials": max(simulated, FEWEST_TRIALS)}

    @functools.cache
    def at(log_scale: float) -> Estimated:
        return power_of(design, math.exp(log_scale), **options)

    def excess(log_scale: float) -> float:
        return value_of(at(log_scale), objective) - target

    def failure(nearest: float) -> str:
        return (
            f"No scale of the counts gives {target:g}: the objective gets as far as "
            f"{nearest + target:.4g}."
        )

    root = solve_log_factor(
        excess, floor=floor, widest=_WIDEST, simulated=bool(simulated), failure=failure
    )
    result, scale = at(root), math.exp(root)
    slope = (excess(root + _SLOPE_STEP) - excess(root - _SLOPE_STEP)) / (2 * _SLOPE_STEP)
    error = scale * error_of(result, objective) / abs(slope) if slope else math.inf
    return _with(
        result,
        {
            "scale": ((), scale),
            "scale_se": ((), error),
            "counts": (BY_HYPOTHESIS, scale * design.information),
        },
    )


def _inflation(design: Design, result: Estimated) -> float:
    """Return the information over that of one analysis with the same level, effect and power."""
    level = design.alpha * float(design.graph.weights_without(())[0])
    fixed_drift = special.ndtri(result["power"][0, -1]) - special.ndtri(level)
    return float((result["drift"][0] / fixed_drift) ** 2)


@warns_once
def sample_size(
    design: Design,
    target: float,
    objective: Objective = "power_any",
    *,
    solve_for: str | None = None,
    **options: Any,
) -> xr.Dataset:
    """Find the factor on all counts at which a power reaches `target`.

    Parameters
    ----------
    design : Design
        A design with counts, and none observed. They keep their proportions.
    target : float
        The value to reach at the last analysis.
    objective : str or callable
        "power_any", "power_all", "power_success", "expected_rejections", a hypothesis's
        name, or a function of the result of `power`.
    solve_for : {"patients", "enrolment_duration", "study_duration"}, optional
        What to change in a survival design: by default the rates of enrolment; or how long it
        goes on at its last rate; or the date of the last analysis. Targets of events follow.
    **options
        As for `power`, but for a generator.

    Returns
    -------
    xarray.Dataset
        The variables of `power` at that size, with `scale`, `scale_se` and the unrounded
        `counts`. One hypothesis also has its `inflation` over a trial with a single analysis. A
        parametric design also has `scale_bonferroni`, and `counts_saved`: how many more each
        hypothesis needs by its last analysis under weighted Bonferroni. A survival design also has
        `patients`, `enrolment_duration`, `study_duration` and each `date`; its `scale` is on what
        was solved for. `design_of` gives the design at the size that was found.

    Raises
    ------
    InputError
        If the design has no planned counts, or for whatever `power` refuses.
    InfeasibleError
        If no size reaches the target.

    See Also
    --------
    power : Has the same warnings.

    Notes
    -----
    A drift, here or in a futility rule, is that at the design's own counts, and grows with them.
    Futility bounds are solved again at each size tried. Power may then fall as the size grows, and
    the smallest size that reaches the target is given.

    Examples
    --------
    >>> size = wl.sample_size(wl.example_design(), 0.9, hazard_ratio=0.75)
    >>> round(float(size.counts.sel(hypothesis="H3", analysis=2)), -1)
    580.0
    """
    require_design(design)
    highest = math.inf if callable(objective) or objective == "expected_rejections" else 1
    if not (isinstance(target, Real) and 0 < target < highest):
        raise InputError(f"The target is {target}. Give a power between 0 and 1, like 0.9.")
    if options.get("generator") is not None:
        raise InputError(
            "A generator's trials cannot be scaled. Sweep power over the design's counts instead."
        )
    if not design.course.counts or design.analyses_held:
        raise InputError("A sample size needs a design with planned counts, and none observed.")
    if solve_for is not None and not design.survival:
        raise InputError("solve_for needs a design with a survival model. Leave it out.")
    solve = functools.partial(solve_survival, solve_for=solve_for) if design.survival else _solve
    result = solve(design, target, objective, options)
    if len(design.hypotheses) == 1:
        result = _with(result, {"inflation": ((), _inflation(design, result))})
    if design.method != "bonferroni" and options.get("procedure") is None:
        alone = options | {"procedure": "bonferroni", "against": None}
        bonferroni = solve(design, target, objective, alone)
        last = range(len(design.hypotheses)), last_tests(design)
        saved = (bonferroni["counts"] - result["counts"])[last]
        result = _with(
            result,
            {
                "scale_bonferroni": ((), bonferroni["scale"]),
                "counts_saved": (("hypothesis",), saved),
            },
        )
    if not design.survival:  # the search scaled the effects, which saved solving the bounds again
        solved = with_scaled_counts(result.design, result["scale"])
        result = dataclasses.replace(
            result, design=solved, about={**result.about, "solve_for": "counts"}
        )
    return result.dataset()
