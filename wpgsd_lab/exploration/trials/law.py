"""The joint normal law that a power calculation takes to be true."""

import dataclasses
from typing import TypeAlias

import numpy as np

from wpgsd_lab.cautions import caution
from wpgsd_lab.design.design import Design
from wpgsd_lab.design.effects import Effects, number
from wpgsd_lab.design.matrix import by_labels, check_correlation
from wpgsd_lab.design.normal_law import NormalLaw, tests_and_futility_looks
from wpgsd_lab.errors import AssumptionWarning, InfeasibleError, InputError
from wpgsd_lab.exact.numbers import Number
from wpgsd_lab.exploration.trials.shared_arms import under_allocation
from wpgsd_lab.exploration.trials.survival import with_illness_death
from wpgsd_lab.numeric.arrays import Bools, Floats

TrueCorrelation: TypeAlias = Design | Floats


def true_law(
    design: Design, effects: Effects, correlation: TrueCorrelation | None, between: Number | None
) -> NormalLaw:
    """Return the law under these effects, with the design's correlation unless one is given."""
    allocated = under_allocation(design, effects.ratio)
    source = allocated if correlation is None else correlation
    seen = tests_and_futility_looks(design)
    mean = effects.mean.T[seen.T]
    if not isinstance(source, Design):
        if between is not None:
            raise InputError("A matrix gives the whole correlation. Leave between out.")
        return NormalLaw(design, seen, mean, _read_matrix(design, seen, source))
    if set(source.correlation.statistics) != set(design.correlation.statistics):
        raise InputError(
            "The design given as correlation must test the same hypotheses at the same analyses."
        )
    # The other design may list the hypotheses in another order.
    analysis, hypothesis = np.nonzero(seen.T)
    in_source = np.array([source.hypotheses.index(name) for name in design.hypotheses])[hypothesis]
    seen_in_source = np.zeros(source.tested.shape, bool)
    seen_in_source[in_source, analysis] = True
    law = _completed(NormalLaw.of(source, seen_in_source), between)
    order = (np.cumsum(seen_in_source.T) - 1).reshape(seen_in_source.T.shape)[analysis, in_source]
    matrix = law.covariance[np.ix_(order, order)]
    return dataclasses.replace(law, design=design, seen=seen, mean=mean, covariance=matrix)


def _read_matrix(design: Design, seen: Bools, given: Floats) -> Floats:
    statistics = [f"{design.hypotheses[i]} at analysis {k + 1}" for k, i in np.argwhere(seen.T)]
    ordered = by_labels(given, design.hypotheses, design.analyses)
    try:
        matrix = np.array(ordered, float)
    except (TypeError, ValueError):
        raise InputError("correlation must be a design, or a matrix of numbers.") from None
    if matrix.shape == (seen.size,) * 2:
        matrix = matrix[seen.T.ravel()][:, seen.T.ravel()]
    if matrix.shape != (len(statistics),) * 2:
        raise InputError(
            f"correlation must be {len(statistics)} by {len(statistics)}: labelled by (hypothesis, "
            "analysis), or with all hypotheses at the first analysis, then the second, and so on."
        )
    check_correlation(matrix, statistics)
    return matrix


def _completed(law: NormalLaw, between: Number | None) -> NormalLaw:
    """Return a law with its open correlations filled in."""
    if between is None:
        law = with_illness_death(law)
        if not law.open:
            return law
        link = ", or link PFS and OS with survival.illness_death" if law.design.survival else ""
        caution(
            AssumptionWarning(
                "The design leaves some correlations open, and they are taken as 0. State them "
                f"with between{link}."
            )
        )
    else:
        law = law.within_blocks()
        if not law.open:
            raise InputError(
                "The design gives every correlation, so between has none to fill. To change "
                "them, pass correlation."
            )
    value = 0.0 if between is None else number(between, "between")
    if not law.is_possible(value):
        advice = "Give the"
        if law.extremes:
            advice = f"Give one from about {law.extremes[0]:g} to {law.extremes[-1]:g}, or the"
        raise InfeasibleError(
            f"between = {value:g} is impossible beside the design's own correlations. {advice} "
            "whole matrix as correlation."
        )
    return law.with_covariance(law.completed(value), between=value)
