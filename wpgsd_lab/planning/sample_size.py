"""The counts, patients or duration at which a design reaches a target power.

There is one search, `_solve`. It is given a way to resize the design: `_CountResizing` for a design
with stated counts, or `_SurvivalResizing` for a design with a survival model.
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from scipy import optimize, special

from wpgsd_lab.design.design import Design, require_planned
from wpgsd_lab.design.effects import read_effects
from wpgsd_lab.design.resizing import RESIZINGS, with_scaled_counts, with_survival_model
from wpgsd_lab.errors import InfeasibleError, InputError, unknown
from wpgsd_lab.inference.results import BY_HYPOTHESIS, Variables
from wpgsd_lab.planning.power import Objective, error_of, power_of, value_of
from wpgsd_lab.simulation.illness_death import planned_timeline
from wpgsd_lab.simulation.monte_carlo import Estimated
from wpgsd_lab.simulation.outcomes import last_tests
from wpgsd_lab.warning_log import collecting, pass_on, warns_once

if TYPE_CHECKING:
    import xarray as xr

# A search simulates at least this many trials, and the same number at every size, so that power
# is a smooth function of the size.
_FEWEST_TRIALS = 2**19

# The search runs on the log of the factor by which the size changes. Longer steps bracket the
# root sooner, but are more likely to pass over it if power is not monotone.
_COARSE_STEP = math.log(1.5)  # the first step when futility is not obeyed
_FINE_STEP = math.log(1.04)  # the first step when futility is obeyed
_GROWTH = 1.15  # the ratio of each step to the step before
_NARROWEST = 1e-4  # the step at which to give up approaching an impossible size

# Steps for the slope of power, which are wide enough that simulation error does not dominate.
_COUNT_SLOPE_STEP = 0.05
_SURVIVAL_SLOPE_STEP = 0.02

# The objective less its target, as a function of the log of the factor.
_Excess: TypeAlias = Callable[[float], float]


@dataclasses.dataclass(frozen=True)
class _CountResizing:
    """Resizes a design by multiplying all of its counts by one factor."""

    design: Design
    solve_for = "counts"
    in_words = "scale of the counts"
    largest_factor = 1e6

    def power(self, factor: float, options: Mapping[str, Any], _like: Design | None) -> Estimated:
        """Return the power with the counts scaled. The efficacy bounds need no solving again."""
        return power_of(self.design, factor, **options)

    def slope(self, excess: _Excess, root: float) -> float:
        """Return the slope of `excess` at the root, by a central difference."""
        step = _COUNT_SLOPE_STEP
        return (excess(root + step) - excess(root - step)) / (2 * step)

    def sizes(self, _result: Estimated, factor: float) -> Variables:
        """Return the counts at the solution."""
        return {"counts": (BY_HYPOTHESIS, factor * self.design.own_counts)}


class _SurvivalResizing:
    """Resizes a survival design by changing its patients, enrolment duration or study duration."""

    largest_factor = 1000.0  # no real trial is this many times longer or larger than its plan

    def __init__(self, design: Design, solve_for: str, options: Mapping[str, Any]) -> None:
        if not isinstance(solve_for, str) or solve_for not in RESIZINGS:
            raise unknown("size", solve_for, RESIZINGS, "solve_for")
        if options.get("drift") is not None:
            raise InputError(
                "A drift does not say how it grows with a survival trial. Leave it out, so that "
                "the model's hazard ratios serve, or give hazard_ratio."
            )
        self.design, self.solve_for, self.in_words = design, solve_for, f"choice of {solve_for}"
        self._start = planned_timeline(design)

    def power(self, factor: float, options: Mapping[str, Any], like: Design | None) -> Estimated:
        """Return the power of the resized design, with the PFS and OS correlation of `like`."""
        resized = with_survival_model(self.design, RESIZINGS[self.solve_for](self._start, factor))
        return power_of(resized, 1.0, like, **options)

    def slope(self, excess: _Excess, root: float) -> float:
        """Return the slope of `excess` at the root, by a one-sided difference.

        The step goes towards the starting size, since the design may be impossible beyond the root.
        """
        step = -math.copysign(_SURVIVAL_SLOPE_STEP, root)
        try:
            return (excess(root + step) - excess(root)) / step
        except InfeasibleError:
            return (excess(root) - excess(root - step)) / step

    def sizes(self, result: Estimated, _factor: float) -> Variables:
        """Return the events, dates, patients and durations at the solution."""
        sized = planned_timeline(result.design)
        enrolment = sized.model.forecast.enrolment
        counts = np.where(np.isnan(sized.events), result.design.own_counts, sized.events)
        return {
            "counts": (BY_HYPOTHESIS, counts),
            "date": (("analysis",), sized.dates.copy()),
            "patients": ((), enrolment.by(sized.dates[-1]).sum()),
            "enrolment_duration": ((), min(enrolment.end, sized.dates[-1])),
            "study_duration": ((), sized.dates[-1]),
        }


_Resizing: TypeAlias = _CountResizing | _SurvivalResizing


def _find_root(
    excess: _Excess, resizing: _Resizing, target: float, floor: float | None, simulated: bool
) -> float:
    """Return the log of the factor at which `excess` is 0, by bracketing and then Brent's method.

    Futility bounds can rise with the size, so that power falls again and a long step passes over
    the first root. With futility, the search therefore takes short steps from `floor`, which is
    the root when futility is ignored.
    """
    at, step = (0.0, _COARSE_STEP) if floor is None else (floor, _FINE_STEP)
    nearest, reason = excess(at), "Check the effects and the target."
    step, growth = math.copysign(step, -nearest), _GROWTH
    while abs(at) < math.log(resizing.largest_factor) and abs(step) > _NARROWEST:
        try:
            beyond = excess(at + step)
        except InfeasibleError as error:  # approach the impossible size in ever shorter steps
            step, growth, reason = step / 2, 1, f"Beyond that, the design is impossible. {error}"
            continue
        if excess(at) * beyond <= 0:
            # Simulated power is a step function, which does not reward a finer tolerance.
            return float(optimize.brentq(excess, at, at + step, xtol=1e-5 if simulated else 1e-10))
        at, step, nearest = at + step, step * growth, min(nearest, beyond, key=abs)
    raise InfeasibleError(
        f"No {resizing.in_words} gives {target:g}: the objective gets as far as "
        f"{nearest + target:.4g}. {reason}"
    )


def _solve(
    resizing: _Resizing, target: float, objective: Objective, options: Mapping[str, Any]
) -> Estimated:
    """Return the power at the size where the objective reaches the target, with that size."""
    design = resizing.design

    def withheld_warnings() -> contextlib.AbstractContextManager[list[Warning]]:
        # A survival design is rebuilt at every size, and only the solution's warnings apply.
        return collecting() if design.survival else contextlib.nullcontext([])

    with withheld_warnings():
        at_start = power_of(design, **options).attrs
        floor = None
        if design.plan.futility is not None and options.get("obey_futility", True):
            ignoring = _solve(resizing, target, objective, {**options, "obey_futility": False})
            floor = math.log(ignoring["scale"])
    simulated = bool(at_start["trials"])
    if simulated and not options.get("trials"):
        options = {**options, "trials": max(at_start["trials"], _FEWEST_TRIALS)}

    @functools.cache
    def power_at(like: Design | None, log_factor: float) -> tuple[Estimated, list[Warning]]:
        with withheld_warnings() as cautions:
            return resizing.power(math.exp(log_factor), options, like), cautions

    def excess_for(like: Design | None) -> _Excess:
        return lambda log_factor: value_of(power_at(like, log_factor)[0], objective) - target

    # Simulating patients at every size would be slow, and would make the curve rough. So the
    # correlation of PFS and OS comes from the patients of a single design, `like`. It depends on
    # the dates and not on the size, so a search that moves the dates is repeated from its solution.
    is_linked = "correlation" in at_start and options.get("correlation") is None
    like = design if is_linked else None
    root = _find_root(excess_for(like), resizing, target, floor, simulated)
    if like and resizing.solve_for != "patients":
        like = power_at(like, root)[0].design
        root = _find_root(excess_for(like), resizing, target, floor, simulated)
    result, cautions = power_at(like, root)
    pass_on(cautions)

    # The delta method turns the standard error of the objective into that of the factor.
    factor, slope = math.exp(root), resizing.slope(excess_for(like), root)
    error = factor * error_of(result, objective) / abs(slope) if slope else math.inf
    about = {**result.about, "solve_for": resizing.solve_for}
    variables = {"scale": ((), factor), "scale_se": ((), error), **resizing.sizes(result, factor)}
    return dataclasses.replace(result, variables=result.variables | variables, about=about)


def _with(result: Estimated, variables: Variables) -> Estimated:
    return dataclasses.replace(result, variables=result.variables | variables)


def _inflation(design: Design, result: Estimated, deviation: float) -> float:
    """Return the ratio of a design's information to that of a trial with a single analysis.

    The design has one hypothesis, and both trials have the same level, effect and power.
    """
    level = design.alpha * float(design.graph.weights_without(())[0])
    fixed_drift = deviation * special.ndtri(result["power"][0, -1]) - special.ndtri(level)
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
        What to change in a survival design: the enrolment rates (the default), how long enrolment
        continues at its last rate, or the date of the last analysis. The target numbers of events
        change accordingly.
    **options
        Any argument of `power` except `generator`. Under a rule, the size found is that of the
        plan, and there is no `inflation` and no comparison with Bonferroni.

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
    A drift, here or in the design, is that at the design's own counts, and grows with them.
    Counts that stand beside a survival model grow in proportion to its patients.
    Futility bounds are solved again at each size tried. Power may then fall as the size grows, and
    the smallest size that reaches the target is given.

    Examples
    --------
    >>> size = wl.sample_size(wl.example_design(), 0.9, hazard_ratio=0.75)
    >>> round(float(size.counts.sel(hypothesis="H3", analysis=2)), -1)
    580.0
    """
    require_planned(design, "A sample size for the whole trial")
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
    resizing: _Resizing = _CountResizing(design)
    if design.survival:
        resizing = _SurvivalResizing(
            design, "patients" if solve_for is None else solve_for, options
        )
    result = _solve(resizing, target, objective, options)
    as_planned = options.get("adapt") is None  # the comparisons below are with unadapted tests
    if as_planned and len(design.hypotheses) == 1:
        deviation = read_effects(design, options).deviation[0]
        result = _with(result, {"inflation": ((), _inflation(design, result, deviation))})
    if as_planned and design.method != "bonferroni" and options.get("procedure") is None:
        bonferroni_options = options | {"procedure": "bonferroni", "against": None}
        bonferroni = _solve(resizing, target, objective, bonferroni_options)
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
        result = dataclasses.replace(result, design=solved)
    return result.dataset()
