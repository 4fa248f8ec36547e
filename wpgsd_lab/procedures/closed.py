"""Closed procedures from a user's test of one intersection, or a user's rule for its bounds."""

from collections.abc import Callable
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import numpy as np
import xarray as xr

from wpgsd_lab.design.design import Design, require_planned
from wpgsd_lab.errors import InputError
from wpgsd_lab.exact.numbers import to_float
from wpgsd_lab.inference import results
from wpgsd_lab.inference.as_under_a_rule import as_under_a_rule
from wpgsd_lab.inference.closed_test import sequential_p_values
from wpgsd_lab.inference.intersections import member_table
from wpgsd_lab.inference.p_value_input import Observed, as_observed
from wpgsd_lab.inference.procedure_calls import (
    Request,
    caution_if_misnamed,
    inputs_of,
    name_of,
    relays_inputs,
)
from wpgsd_lab.inference.procedure_inputs import STAGE_INPUTS, Trials
from wpgsd_lab.inference.reported_results import read_reported
from wpgsd_lab.numeric.arrays import Bools, Floats
from wpgsd_lab.numeric.closure import batches, close, crossable, decide, is_mixed
from wpgsd_lab.procedures.domain import Domain
from wpgsd_lab.procedures.procedure import ANY_DESIGN, Procedure


@dataclass(frozen=True, eq=False)
class Intersection:
    """One intersection hypothesis, as passed to a local test or to a rule for bounds.

    Attributes
    ----------
    design : Design
        The whole design, for its alpha, spending and correlation.
    members : tuple of str
        The names of the intersection's hypotheses, including any of weight 0.
    weights : numpy.ndarray
        The members' weights in this intersection, from the design's graph.
    tested, information, spending_time : numpy.ndarray
        The design's arrays, restricted to the members, with shape (member, analysis).

    See Also
    --------
    from_local_test, from_bounds : Pass an Intersection to your function.

    Examples
    --------
    >>> def rule(intersection):
    ...     if intersection.label == "H1 & H3":
    ...         print(intersection.weights.round(3))
    ...     return np.zeros(intersection.tested.shape)
    >>> _ = wl.from_bounds(rule).boundaries(wl.example_design())
    [0.429 0.571]
    """

    design: Design
    members: tuple[str, ...]
    weights: Floats
    tested: Bools
    information: Floats
    spending_time: Floats

    @property
    def label(self) -> str:
        """The members joined by " & "."""
        return " & ".join(self.members)


def _intersections(design: Design) -> list[tuple[list[int], Intersection]]:
    """Return every intersection of a design, each paired with the positions of its members."""
    require_planned(design, "A test of each intersection by its plan and its pooled data")
    listed = []
    for members, weights in design.graph.intersection_weights().by_index():
        rows, names = list(members), tuple(design.hypotheses[i] for i in members)
        arrays = design.tested[rows], design.information[rows], design.spending_time[rows]
        listed.append(
            (rows, Intersection(design, names, np.array([to_float(w) for w in weights]), *arrays))
        )
    return listed


def _layout(design: Design) -> tuple[results.Variables, list[str]]:
    """Return a result's variables `member` and `weight`, and the labels of the intersections."""
    listed, member = _intersections(design), member_table(len(design.hypotheses))
    weight = np.zeros(member.shape)
    weight[member] = np.concatenate([intersection.weights for _, intersection in listed])
    variables: results.Variables = {
        "member": (results.BY_MEMBER, member.copy()),
        "weight": (results.BY_MEMBER, weight),
    }
    return variables, [intersection.label for _, intersection in listed]


def _checked(answer: Any, shape: tuple[int, ...], needed: Any, what: str) -> Floats:
    """Validate the p-values or bounds that a user's function returned, and cap them at 1.

    Entries must be non-negative wherever the mask `needed` is True. `what` describes the answer in
    error messages.
    """
    values = np.asarray(answer)
    if values.shape != shape or values.dtype.kind not in "fiu":
        raise InputError(
            f"{what} must be numbers of shape {shape}, not {values.dtype} of shape {values.shape}."
        )
    if not np.all(values >= 0, where=needed):
        raise InputError(
            f"{what} holds NaN or a negative number. An untested p is NaN: mask it first."
        )
    return np.asarray(np.minimum(values, 1.0), float)


def from_local_test(test: Callable[..., Any], *, domain: Domain = ANY_DESIGN) -> Procedure:
    """Make the closed procedure of a test of one intersection.

    Parameters
    ----------
    test : callable
        From an `Intersection` and its members' p-values so far, as (trial, member, analysis), to
        each trial's repeated p-value at the latest of those analyses. Like the function of a
        `Procedure`, it may ask for `z`, `stage_z` or `stage_p`, and gets them in that shape.
    domain : Domain, optional
        The designs that the procedure is meant for.

    Returns
    -------
    Procedure
        Its `analyze` gives sequential and adjusted p-values.

    See Also
    --------
    from_bounds : For a test that compares each p-value with a bound.

    Notes
    -----
    If only some hypotheses look back, the test is also called with p-values of 1 for the others. A
    rejection counts at later analyses only if it holds for both sets of p-values.

    The test may also ask for `adaptation`, which is None before the interim. For a design from
    `adapt`, a test that asks for that or for a stage's input is called as under a rule, with the
    plan's intersections. Any other test refuses such a design.

    Examples
    --------
    >>> def equal_split(intersection, p):
    ...     return np.nanmin(p[:, :, -1], axis=1) * intersection.tested.sum()
    >>> procedure = wl.from_local_test(equal_split)
    >>> p = {"H1": [0.001], "H2": [0.01], "H3": [0.5]}
    >>> procedure.analyze(wl.example_design(), p).adjusted_p.values.ravel()
    array([0.006, 0.04 , 1.   ])
    """
    name = name_of(test)
    caution_if_misnamed(test)

    def trials_of(design: Design, p: Floats, supplied: dict[str, Any]) -> Trials:
        # Only a test that can tell the stages apart can allow for an adaptation.
        if supplied.get("adaptation") is None and inputs_of(test) & {*STAGE_INPUTS, "adaptation"}:
            design, made = as_under_a_rule(design, p, name)
            supplied = supplied | made
        return Trials(design, p, supplied)

    def repeated(trials: Trials) -> Floats:
        """Return repeated p-values (intersection, analysis, trial), with 1 where untested."""
        listed, p, request = _intersections(trials.design), trials.p, Request.of(test)
        table = np.ones((len(listed), p.shape[2], len(p)))
        for row, (members, intersection) in enumerate(listed):
            for k in np.flatnonzero(intersection.tested[:, : p.shape[2]].any(axis=0)):
                what = f"The answer of {name} for {intersection.label} at analysis {k + 1}"
                so_far = itemgetter((slice(None), members, slice(k + 1)))
                answer = request.call(intersection, trials, so_far)
                table[row, k] = _checked(answer, (len(p),), True, what)
        return table

    def crossings(design: Design, p: Floats) -> Bools:
        return repeated(trials_of(design, p, {})) <= design.alpha

    @relays_inputs
    def reject(design: Design, p: Floats, **supplied: Any) -> Bools:
        member, rejected = member_table(p.shape[1]), np.empty(p.shape, bool)
        every = trials_of(design, p, supplied)
        for batch in batches(len(p), 8 * len(member) * p.shape[2]):
            trials = every.part(batch)

            # `close` takes and returns True for "not rejected".
            def standing(chosen: Bools, trials: Trials = trials) -> Bools:
                return repeated(trials.among(chosen)) > design.alpha

            retained = close(repeated(trials) > design.alpha, member, design.looks_back, standing)
            rejected[batch] = ~retained.transpose(2, 0, 1)
        return rejected

    def analyze(design: Design, observed: Observed) -> xr.Dataset:
        design, p, _, _ = read_reported(design, observed)
        trial = trials_of(design, p[None], {})
        variables, names = _layout(trial.design)
        local = lasting = repeated(trial)[..., 0]
        if is_mixed(design.looks_back):
            lasting = repeated(trial.among(design.looks_back))[..., 0]
            variables["look_back_p"] = (results.BY_INTERSECTION, lasting)
        adjusted = close(local, member_table(len(p)), design.looks_back, lambda _: lasting)
        variables |= {
            "repeated_p": (results.BY_INTERSECTION, local),
            "sequential_p": (results.BY_INTERSECTION, sequential_p_values(local)),
            "nominal_p": (results.BY_HYPOTHESIS, as_observed(design, p)),
            "adjusted_p": (results.BY_HYPOTHESIS, adjusted),
            "rejected": (results.BY_HYPOTHESIS, adjusted <= design.alpha),
        }
        return results.Result(design, p.shape[1], variables, names, name).dataset()

    return Procedure(reject, domain=domain, analyze=analyze, name=name, local_decisions=crossings)


def from_bounds(rule: Callable[[Intersection], Any], *, domain: Domain = ANY_DESIGN) -> Procedure:
    """Make the closed procedure whose bounds come from a rule.

    Parameters
    ----------
    rule : callable
        From an `Intersection` to its nominal p-value bounds (member, analysis). The bounds of
        untested statistics are ignored.
    domain : Domain, optional
        The designs that the procedure is meant for.

    Returns
    -------
    Procedure
        The procedure has `boundaries`, so `verify` can integrate its error rate.

    See Also
    --------
    from_local_test : For any other test of an intersection.

    Examples
    --------
    >>> def even(intersection):
    ...     levels = intersection.design.alpha * intersection.weights
    ...     return (levels / intersection.tested.sum(axis=1))[:, None] * intersection.tested
    >>> bounds = wl.from_bounds(even).boundaries(wl.example_design())
    >>> bounds.p_bound.sel(intersection="H3", hypothesis="H3").values
    array([0.0125, 0.0125])
    """
    name = name_of(rule)

    def table(design: Design) -> Floats:
        """Return the bounds (intersection, hypothesis, analysis), with NaN for non-members."""
        listed = _intersections(design)
        bounds = np.full((len(listed), *design.tested.shape), np.nan)
        for row, (members, intersection) in enumerate(listed):
            tested, what = intersection.tested, f"The answer of {name} for {intersection.label}"
            bounds[row, members] = np.where(
                tested, _checked(rule(intersection), tested.shape, tested, what), 0.0
            )
        return bounds

    def boundaries(design: Design) -> xr.Dataset:
        variables, names = _layout(design)
        variables |= results.bound_variables(table(design))
        return results.Result(design, len(design.analyses), variables, names, name).dataset()

    def reject(design: Design, p: Floats) -> Bools:
        return decide(p, crossable(table(design)), member_table(p.shape[1]), design.looks_back)

    return Procedure(reject, domain=domain, boundaries=boundaries, name=name)
