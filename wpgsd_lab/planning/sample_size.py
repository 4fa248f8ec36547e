"""The counts, patients or duration at which a design reaches a target power."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any

from scipy import optimize, special

from wpgsd_lab.design.design import Design, require_design
from wpgsd_lab.design.normal_law import NormalLaw, tests_and_futility_looks
from wpgsd_lab.design.resizing import RESIZINGS, with_scaled_counts, with_survival_model
from wpgsd_lab.errors import InfeasibleError, InputError, unknown
from wpgsd_lab.inference.results import BY_HYPOTHESIS, Variables
from wpgsd_lab.numeric.arrays import Floats
from wpgsd_lab.planning.power import Objective, error_of, power_of, value_of
from wpgsd_lab.simulation.illness_death import planned_timeline, with_illness_death
from wpgsd_lab.simulation.monte_carlo import Estimated
from wpgsd_lab.simulation.outcomes import last_tests
from wpgsd_lab.warning_log import collecting, pass_on, warns_once

if TYPE_CHECKING:
    import xarray as xr

FEWEST_TRIALS = 2**19  # the same at every size, for a smooth curve
_COARSE_STEP = math.log(1.5)
_FINE_STEP = math.log(1.04)
_GROWTH = 1.15  # of each step over the one before
_NARROWEST = 1e-4  # of a step, towards a size at which the analyses cannot be held


def obeys_futility(design: Design, options: Mapping[str, Any]) -> bool:
    return design.plan.futility is not None and options.get("obey_futility", True)


def solve_log_factor(
    excess: Callable[[float], float],
    *,
    floor: float | None,
    widest: float,
    simulated: bool,
    failure: Callable[[float], str],
) -> float:
    """Return the log of the factor at which `excess` is 0, looking no further than `widest`.

    Futility bounds can rise with the size, so that power falls again and a long step passes over
    the first root. `floor` is then the root without futility, from which the steps are short.
    `failure` words the error, given the excess nearest to 0.
    """
    at, step = (0.0, _COARSE_STEP) if floor is None else (floor, _FINE_STEP)
    nearest, reason = excess(at), "Check the effects and the target."
    step, growth = math.copysign(step, -nearest), _GROWTH
    while abs(at) < math.log(widest) and abs(step) > _NARROWEST:
        try:
            beyond = excess(at + step)
        except InfeasibleError as error:
            step, growth, reason = step / 2, 1, f"Beyond that, the design is impossible. {error}"
            continue
        if excess(at) * beyond <= 0:
            return float(optimize.brentq(excess, at, at + step, xtol=1e-5 if simulated else 1e-10))
        at, step, nearest = at + step, step * growth, min(nearest, beyond, key=abs)
    raise InfeasibleError(f"{failure(nearest)} {reason}")


_WIDEST_SURVIVAL = 1000  # the largest factor tried; durations beyond it are no trial's
_SURVIVAL_SLOPE_STEP = 0.02  # in the log of the factor; wider than simulation error


def _true_correlation(design: Design, like: Design) -> Floats | None:
    """Return the statistics' correlation from the patients of `like`, or None if any is open."""
    with_events = design.information > 0
    seen = with_events if with_events.all() else tests_and_futility_looks(design)
    law = with_illness_death(NormalLaw.of(design, seen), like)
    return None if law.open else law.covariance


def solve_survival(
    design: Design,
    target: float,
    objective: Objective,
    options: Mapping[str, Any],
    solve_for: str | None = None,
) -> Estimated:
    """Return the power of the design whose size reaches the target, with that size."""
    solve_for = "patients" if solve_for is None else solve_for
    if not isinstance(solve_for, str) or solve_for not in RESIZINGS:
        raise unknown("size", solve_for, RESIZINGS, "solve_for")
    if options.get("drift") is not None:
        raise InputError(
            "A drift does not say how it grows with a survival trial. Leave it out, so that the "
            "model's hazard ratios serve, or give hazard_ratio."
        )
    start = planned_timeline(design)
    with collecting():
        first = power_of(design, **options).attrs
        floor = None
        if obeys_futility(design, options):
            ignoring = {**options, "obey_futility": False}
            floor = math.log(
                solve_survival(design, target, objective, ignoring, solve_for)["scale"]
            )
    fixed = dict(options)
    if first["trials"] and not options.get("trials"):
        fixed["trials"] = max(first["trials"], FEWEST_TRIALS)

    @functools.cache
    def at(like: Design | None, log_factor: float) -> tuple[Estimated, list[Warning]]:
        with collecting() as cautions:
            model = RESIZINGS[solve_for](start, math.exp(log_factor))
            resized = with_survival_model(design, model)
            truth = {"correlation": _true_correlation(resized, like)} if like else {}
            return power_of(resized, **(fixed | truth)), cautions

    def excess(like: Design | None, log_factor: float) -> float:
        return value_of(at(like, log_factor)[0], objective) - target

    def failure(nearest: float) -> str:
        return (
            f"No choice of {solve_for} gives {target:g}: the objective gets as far as "
            f"{nearest + target:.4g}."
        )

    def root(like: Design | None) -> float:
        curve, simulated = functools.partial(excess, like), bool(first["trials"])
        return solve_log_factor(
            curve, floor=floor, widest=_WIDEST_SURVIVAL, simulated=simulated, failure=failure
        )

    # Simulating patients at every size would be slow, and would make the curve rough. So one
    # design's patients give the correlation of PFS and OS; it moves with time, not with size.
    like = design if "correlation" in first else None
    found = root(like)
    if like and solve_for != "patients":
        like = at(like, found)[0].design
        found = root(like)
    result, cautions = at(like, found)
    pass_on(cautions)
    towards_start = -math.copysign(_SURVIVAL_SLOPE_STEP, found)  # the other side may be impossible
    try:
        slope = (excess(like, found + towards_start) - excess(like, found)) / towards_start
    except InfeasibleError:
        slope = (excess(like, found) - excess(like, found - towards_start)) / towards_start
    factor, sized = math.exp(found), planned_timeline(result.design)
    enrolment = sized.model.forecast.enrolment
    variables: Variables = {
        "scale": ((), factor),
        "scale_se": ((), factor * error_of(result, objective) / abs(slope) if slope else math.inf),
        "counts": (BY_HYPOTHESIS, sized.events.copy()),
        "date": (("analysis",), sized.dates.copy()),
        "patients": ((), enrolment.by(sized.dates[-1]).sum()),
        "enrolment_duration": ((), min(enrolment.end, sized.dates[-1])),
        "study_duration": ((), sized.dates[-1]),
    }
    about = {**result.about, "solve_for": solve_for}
    if like:
        about["correlation"] = first["correlation"]
    return dataclasses.replace(result, variables=result.variables | variables, about=about)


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
    if not design.state.counts or design.analyses_held:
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
