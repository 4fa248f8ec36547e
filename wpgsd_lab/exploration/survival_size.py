"""The patients, or the duration, at which a survival trial reaches a target power."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any

from wpgsd_lab.cautions import collecting, pass_on
from wpgsd_lab.design.design import Design
from wpgsd_lab.design.normal_law import NormalLaw, tests_and_futility_looks
from wpgsd_lab.design.resizing import with_survival_model
from wpgsd_lab.design.survival.resizing import RESIZINGS
from wpgsd_lab.errors import InfeasibleError, InputError, unknown
from wpgsd_lab.exploration.objectives import Objective, error_of, value_of
from wpgsd_lab.exploration.power import power_of
from wpgsd_lab.exploration.size_search import FEWEST_TRIALS, obeys_futility, solve_log_factor
from wpgsd_lab.exploration.trials.simulation import Estimated
from wpgsd_lab.exploration.trials.survival import planned_timeline, with_illness_death
from wpgsd_lab.inference.results import BY_HYPOTHESIS, Variables
from wpgsd_lab.numeric.arrays import Floats

_WIDEST_SURVIVAL = 1000  # the largest factor tried; durations beyond it are no trial's
_SURVIVAL_SLOPE_STEP = (
    0.02  # in the log of the factor; wide enough that simulation error does not show
)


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
