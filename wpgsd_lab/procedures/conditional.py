"""The conditional error test, as a procedure that decides many adapted trials at once."""

import dataclasses

import numpy as np

from wpgsd_lab.design.adapted_from import require_adaptable, seen_at_interim
from wpgsd_lab.design.design import Design, require_planned
from wpgsd_lab.errors import InputError
from wpgsd_lab.inference import analysis, closed_test
from wpgsd_lab.inference.adaptation import Adaptation, of_trials
from wpgsd_lab.inference.adapted_closure import future_of, rows_of_kept
from wpgsd_lab.inference.p_value_input import as_observed
from wpgsd_lab.numeric.adapted_decisions import AdaptedTrials, reaches_one
from wpgsd_lab.numeric.arrays import Bools, Floats
from wpgsd_lab.numeric.closure import batches
from wpgsd_lab.numeric.conditional_error import interim_z
from wpgsd_lab.procedures.procedure import Procedure, builtin


def conditional_error_test(*, reject_at_once: bool = False) -> Procedure:
    """Return the closed test that keeps each intersection's conditional error under a rule.

    It decides each trial as `reject` would, on the design that `adapt` gives for that trial's
    interim results and changes. Without a rule it is the design's own test.

    Parameters
    ----------
    reject_at_once : bool
        Whether to reject at the interim any intersection whose conditional error is 1 or more, as
        for `adapt`. It has no effect without a rule.

    Returns
    -------
    Procedure

    See Also
    --------
    adapt : The same test for one trial, with its bounds and adjusted p-values.
    Adaptation : What a rule chose.

    Notes
    -----
    Where a rule keeps all members of an intersection and the growth is 1, the planned bounds apply
    exactly.

    Examples
    --------
    >>> design = wl.Design(
    ...     wl.Graph.holm(2),
    ...     alpha=0.025,
    ...     method="overall",
    ...     spending=wl.Spending("ldof"),
    ...     counts={"H1": [100, 200], "H2": [100, 200], "H1 & H2": [50, 100]},
    ... )
    >>> p = np.array([[[0.07, 0.004], [0.4, 1.0]]])
    >>> made = wl.Adaptation(keep=[True, False], growth=2, p=p[:, :, :1])
    >>> wl.conditional_error_test()(design, p, adaptation=made)[0, :, -1]
    array([ True, False])
    """
    if not isinstance(reject_at_once, bool | np.bool_):
        raise InputError(f"reject_at_once is {reject_at_once!r}. Give True or False.")

    def reject(design: Design, p: Floats, *, adaptation: Adaptation | None) -> Bools:
        if adaptation is None:
            return analysis.rejections_of(design, p, None)
        return _under_a_rule(design, p, adaptation, reject_at_once)

    name = "conditional_error_test" + "(reject_at_once=True)" * bool(reject_at_once)
    return dataclasses.replace(builtin(), reject=reject, name=name)


def _interim_statistics(design: Design, adaptation: Adaptation) -> Floats:
    """Return the statistics (trial, hypothesis) that the conditional error starts from."""
    z = interim_z(as_observed(design, adaptation.p), design.information)
    needed = seen_at_interim(design.state, adaptation.after).any(axis=1)
    for trial, i in np.argwhere(np.isnan(z) & needed)[:1]:
        raise InputError(
            f"adaptation.p has no p-value for {design.hypotheses[i]} at analysis "
            f"{adaptation.after} of trial {trial}. The conditional error needs it, even if the "
            "hypothesis is dropped or is not tested there."
        )
    return z


def _under_a_rule(design: Design, p: Floats, adaptation: Adaptation, reject_at_once: bool) -> Bools:
    """Return the rejections of trials that were adapted from the plan `design`."""
    require_planned(design, "A test under a rule")
    after, whole = adaptation.after, len(design.analyses)
    require_adaptable(design.state, after)
    closure = closed_test.weights(design, whole)
    member, p_bound = closure.member, np.nan_to_num(closure.bounds(whole, None).p_bound)
    going_on, z = design.tested & ~design.stopped, _interim_statistics(design, adaptation)
    rejected = np.empty(p.shape, bool)
    for batch in batches(len(p), len(member) * (8 + 4 * whole) + 100 * going_on.size):
        made = of_trials(adaptation, batch)
        planned = future_of(design, z[batch], after, going_on)
        future = future_of(design, z[batch], after, going_on, made.growth)
        kept_row = rows_of_kept(member, made.keep)
        as_planned = (kept_row == np.arange(len(member))[:, None]) & (made.growth == 1)
        trials = AdaptedTrials(
            planned, future, p_bound[..., : p.shape[2]], member, kept_row, as_planned, after
        )
        at_once = np.array([reaches_one(planned, b) for b in p_bound]) if reject_at_once else None
        held = going_on & (made.keep[..., None] | (np.arange(whole) < after))
        tests = np.where(held[..., : p.shape[2]], p[batch], np.nan)
        rejected[batch] = trials.decide(tests, design.looks_back, at_once)
    return rejected
