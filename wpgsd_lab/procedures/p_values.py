"""Repeated and sequential p-values of many trials at once, and the alpha that a design spends.

These functions are building blocks for users who write procedures.
"""

import numbers
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from wpgsd_lab.design.design import Design, require_planned
from wpgsd_lab.errors import AccuracyWarning, InfeasibleError, InputError
from wpgsd_lab.exact import labels
from wpgsd_lab.inference.intersections import BlockTest, BlockTests
from wpgsd_lab.inference.p_value_input import read_trials
from wpgsd_lab.numeric.arrays import Floats
from wpgsd_lab.numeric.closure import batches
from wpgsd_lab.numeric.level_table import LevelTable, level_table
from wpgsd_lab.numeric.methods import METHODS
from wpgsd_lab.procedures.closed import Intersection
from wpgsd_lab.warning_log import caution, warns_once


def _read(design: Design | Intersection, p: ArrayLike) -> tuple[Design, tuple[str, ...], Floats]:
    """Validate p, and return the whole design, the names of p's hypotheses, and p as floats."""
    if not isinstance(design, Intersection):
        require_planned(design, "A p-value from the spending function and the pooled data")
        return design, design.hypotheses, read_trials(design, p)
    array, (members, analyses) = np.asarray(p, float), design.tested.shape
    if array.ndim != 3 or array.shape[1] != members or not 1 <= array.shape[2] <= analyses:
        raise InputError(
            f"p must be (trial, member, analysis) with {members} members and up to {analyses} "
            f"analyses, as a local test gets it; it has shape {array.shape}."
        )
    if not np.all((array >= 0) & (array <= 1), where=design.tested[:, : array.shape[2]]):
        raise InputError(f"The p-values of {design.label} must lie between 0 and 1 where tested.")
    return design.design, design.members, array


def _block_tests(
    design: Design, intersection: str | Sequence[str], names: Sequence[str]
) -> list[BlockTest]:
    """Return a test for each group of an intersection's members that the design tests jointly.

    Members of weight 0 are left out.
    """
    members = [names[i] for i in labels.positions(intersection, names, "intersection")]
    if not members:
        raise InputError('intersection names no hypothesis. Write it like "H1 & H2".')
    by_name = design.graph.intersection_weights()[members]
    weights = {design.hypotheses.index(name): w for name, w in by_name.items() if w}
    blocks = [labels.positions(block, design.hypotheses) for block in design.blocks]
    groups = [
        tuple(i for i in group if i in weights)
        for group in METHODS[design.method].tested_jointly(blocks)
    ]
    return [
        BlockTests(design).part(group, [weights[i] for i in group]) for group in groups if group
    ]


def _table(design: Design, test: BlockTest) -> LevelTable:
    """Return the table of bounds against level for a block test.

    Raise an error if a bound falls as the level rises to the test's level, because p-values are
    then not valid. Warn if the table missed its accuracy.
    """
    table, name = level_table(test.problem), labels.label(test.members, design.hypotheses)
    if table.ordered_to < test.level:
        raise InfeasibleError(
            f"The bounds of {name} fall as the level rises past {table.ordered_to:.2g}, so a "
            "p-value cannot sum up the test. Use a well-ordered spending function."
        )
    if not table.settled:
        caution(AccuracyWarning(f"The bounds of {name} are too irregular to tabulate accurately."))
    return table


def _levels(design: Design, test: BlockTest, names: Sequence[str], p: Floats) -> Floats:
    """Return the smallest level at which any member of a block test crosses its bound.

    The result has shape (trial, analysis). `names` labels the hypothesis axis of `p`.
    """
    levels = np.ones((p.shape[2], len(p)))
    for (j, k), inverse in _table(design, test).inverses.items():
        if k < p.shape[2]:
            column = p[:, names.index(design.hypotheses[test.members[j]]), k]
            for batch in batches(len(p), column.itemsize):
                np.minimum(levels[k, batch], inverse(column[batch]), out=levels[k, batch])
    return levels.T


def is_well_ordered(design: Design) -> bool:
    """Return True if no hypothesis, tested alone, has a bound that falls as its level rises.

    Only levels up to the design's alpha count.
    """
    singles = map(BlockTests(design).single, range(len(design.hypotheses)))
    return all(level_table(test.problem).ordered_to >= design.alpha for test in singles)


@warns_once
def repeated_p(
    design: Design | Intersection,
    p: ArrayLike,
    *,
    intersection: str | Sequence[str] | None = None,
) -> Floats:
    """Return the repeated p-values of many trials: the least level that crosses at an analysis.

    Parameters
    ----------
    design : Design or Intersection
        A design, or inside a local test the intersection that the test received.
    p : array_like
        Nominal p-values (trial, hypothesis, analysis) of that design's hypotheses or that
        intersection's members, NaN where there is no test. They may stop at an interim.
    intersection : str or sequence of str, optional
        Hypotheses, like "H1 & H3", to test together with the design's weights and method.
        By default each hypothesis is tested alone, with weight 1.

    Returns
    -------
    numpy.ndarray
        In the shape of `p`, or (trial, analysis) for an `intersection`. It is 1 where nothing is
        tested, or no level crosses.

    Raises
    ------
    InputError
        If `p` does not fit the design.
    InfeasibleError
        If a bound falls as the level rises to alpha, because p-values are then not valid.

    Warns
    -----
    AccuracyWarning
        If a spending function is too irregular in the level to tabulate.

    See Also
    --------
    sequential_p : The running minimum of the repeated p-values.
    analyze : One trial's p-values, with more digits and an error estimate.

    Notes
    -----
    The bounds are solved once at some dozens of levels and interpolated, so a trial costs only a
    look-up. For one hypothesis or up to six statistics, the relative error is under 1e-5 for
    levels up to 0.25, and above that the absolute error is under 0.002 for as long as bounds rise
    with the level. Larger intersections add the error of their bounds. A level below 1e-12 is
    returned as at most 1e-12.

    References
    ----------
    - Maurer and Bretz (2013), Multiple testing in group sequential trials using graphical
      approaches, Statistics in Biopharmaceutical Research.

    Examples
    --------
    >>> p = [[[0.015, 0.015], [0.01, 0.012], [0.01, 0.01]]]
    >>> wl.repeated_p(wl.example_design(), p)[0, :, 1].round(4)
    array([0.0159, 0.0127, 0.0106])
    >>> wl.repeated_p(wl.example_design(), p, intersection="H1 & H2 & H3").round(4)
    array([[0.1636, 0.0206]])
    """
    whole_design, names, trials = _read(design, p)
    if intersection is None:
        repeated, tests = np.empty_like(trials), BlockTests(whole_design)
        for n, name in enumerate(names):
            repeated[:, n] = _levels(
                whole_design, tests.single(whole_design.hypotheses.index(name)), names, trials
            )
        return repeated
    repeated = np.ones((len(trials), trials.shape[2]))
    for test in _block_tests(whole_design, intersection, names):
        np.minimum(repeated, _levels(whole_design, test, names, trials) / test.weight, out=repeated)
    return repeated


def sequential_p(
    design: Design | Intersection,
    p: ArrayLike,
    *,
    intersection: str | Sequence[str] | None = None,
) -> Floats:
    """Return the sequential p-values of many trials: the least level that has crossed so far.

    Parameters
    ----------
    design : Design or Intersection
        A design, or inside a local test the intersection that the test received.
    p : array_like
        Nominal p-values (trial, hypothesis, analysis), as for `repeated_p`.
    intersection : str or sequence of str, optional
        Hypotheses to test together. By default each hypothesis is tested alone, with weight 1.

    Returns
    -------
    numpy.ndarray
        In the shape of `p`, or (trial, analysis) for an `intersection`.

    Raises
    ------
    InputError
        As for `repeated_p`.

    See Also
    --------
    repeated_p : The values of which these are the running minimum, and their accuracy.

    Examples
    --------
    >>> p = [[[0.001, 0.2], [0.01, 0.012], [0.01, 0.01]]]
    >>> wl.sequential_p(wl.example_design(), p)[0, 0].round(4)
    array([0.0084, 0.0084])
    """
    sequential = repeated_p(design, p, intersection=intersection)
    for k in range(1, sequential.shape[-1]):  # far faster than accumulate on a short axis
        np.minimum(sequential[..., k - 1], sequential[..., k], out=sequential[..., k])
    return sequential


def alpha_spent(design: Design, hypothesis: str, level: float) -> Floats:
    """Return the alpha that one hypothesis may have spent by each analysis, at some level.

    Parameters
    ----------
    design : Design
        It gives the spending function, the spending times and the analyses tested.
    hypothesis : str
        The name of the hypothesis.
    level : float
        The level at which it is tested, from 0 to below 1.

    Returns
    -------
    numpy.ndarray
        The cumulative alpha by analysis. An analysis that skips the hypothesis adds none.

    Raises
    ------
    InputError
        If the name is unknown, or the level is out of range.

    See Also
    --------
    next_bound : The bound that spends it.

    Examples
    --------
    >>> wl.alpha_spent(wl.example_design(), "H1", 0.025).round(5)
    array([0.00298, 0.025  ])
    """
    require_planned(design, "The alpha of the spending function")
    if not (isinstance(level, numbers.Real) and 0 <= float(level) < 1):
        raise InputError(f"level is {level!r}. Give a number from 0 to below 1.")
    problem = BlockTests(design).single(labels.position(hypothesis, design.hypotheses)).problem
    return np.array([problem.cumulative(float(level), k) for k in range(len(design.analyses))])
