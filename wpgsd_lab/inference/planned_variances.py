"""The warning that an analysis used a planned variance where it should use the observed one."""

from wpgsd_lab.design.design import Design
from wpgsd_lab.errors import AssumptionWarning
from wpgsd_lab.exact.weights import Weighting
from wpgsd_lab.inference.adapted_closure import closure_for
from wpgsd_lab.warning_log import caution


def warn_of_planned_variances(
    design: Design, analyses: int, weighting: Weighting | None = None
) -> None:
    """Warn if a parametric bound of the first `analyses` analyses rests on a planned variance.

    A stopped hypothesis keeps its planned variance on purpose, so that the stop moves no bound.
    """
    live = (design.tested & ~design.stopped)[:, :analyses]
    planned = sorted((i, k) for i, k in design.state.planned_variances if live[i, k:].any())
    if not planned or not design.plan.method.parametric:
        return
    tests = closure_for(design, weighting).block_tests
    joint = {i for test in tests if len(test.members) > 1 for i in test.members}
    places: dict[str, list[str]] = {}
    for i, k in planned:
        if i in joint:
            places.setdefault(design.hypotheses[i], []).append(str(k + 1))
    if places:
        listed = "; ".join(f"{name} at analysis {', '.join(at)}" for name, at in places.items())
        caution(
            AssumptionWarning(
                f"The parametric bounds rest on planned variances ({listed}). If the true ones "
                "differ, the error rate can exceed alpha. Give the responders and patients of each "
                "arm, or its mean, sd and patients, with the results; or give the observed rates "
                "or sd in the design's observed_effects."
            )
        )
