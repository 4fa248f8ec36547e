"""An adapted design as its plan and an `Adaptation`, so that one function serves for both."""

from typing import Any

import numpy as np

from wpgsd_lab.design.adapted_from import score_covariance
from wpgsd_lab.design.design import Design, for_simulation
from wpgsd_lab.errors import AdaptedError
from wpgsd_lab.inference.adaptation import Adaptation, checked_adaptation
from wpgsd_lab.numeric.arrays import Bools, Floats

_SAME_GROWTH = 1e-9


def _growth(plan: Design, design: Design, after: int, keep: Bools) -> float | None:
    """Return the one factor by which the later data of the kept hypotheses grew, or None."""
    tests = design.tested & ~plan.stopped & keep[:, None]
    to_come = np.logical_or.accumulate(tests[:, ::-1], axis=1)[:, ::-1].T[after:]
    planned, now = (np.diff(score_covariance(d.state), axis=0)[after - 1 :] for d in (plan, design))
    matters = to_come[:, :, None] & to_come[:, None] & ~np.isnan(planned)
    planned, now = planned[matters], now[matters]
    growth = float(np.abs(now).sum() / np.abs(planned).sum()) if planned.any() else 1.0
    same = np.abs(now - growth * planned) <= _SAME_GROWTH * np.abs(now).max(initial=0.0)
    return growth if same.all() and growth > 0 else None


def as_under_a_rule(design: Design, p: Floats, name: str) -> tuple[Design, dict[str, Any]]:
    """Return the design and the supplied inputs that a procedure would get under a rule.

    A design as planned is returned as it is. Raise an InputError if no rule could have made the
    adaptation. `name` is that of the procedure.
    """
    origin = design.adapted_from
    if origin is None:
        return design, {}
    plan, after = origin.design, origin.after
    if p.shape[2] < after:
        return as_under_a_rule(plan, p, name)
    keep = ~np.isin(design.hypotheses, origin.drop)
    growth = _growth(plan, design, after, keep)
    faults = {
        "adapted more than once": plan.adapted_from,
        "adapted with a new graph": design.graph != plan.graph,
        "adapted with a new allocation": design.state.reallocated,
        "adapted so that its later data did not all grow by one factor": growth is None,
    }
    for fault in (fault for fault, found in faults.items() if found):
        raise AdaptedError(
            f"{name} reads an adaptation as the hypotheses kept and one factor of growth, but this "
            f"design was {fault}. Use combination_test, or a Procedure that asks for stage_z and "
            "reads design.adapted_from."
        )
    recorded = np.where(np.isnan(origin.p) & plan.stopped[:, :after], 1.0, origin.p)
    seen = np.where(np.isnan(p[..., :after]), recorded, p[..., :after])
    return for_simulation(plan), {"adaptation": checked_adaptation(Adaptation(keep, growth), seen)}
