"""Parallel gatekeeping with truncated Holm and Hochberg tests, as closed procedures."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, TypeVar

import numpy as np

from wpgsd_lab.design.design import Design
from wpgsd_lab.errors import InputError
from wpgsd_lab.exact import numbers
from wpgsd_lab.exact.numbers import Number
from wpgsd_lab.numeric.arrays import Floats
from wpgsd_lab.procedures.closed import Intersection, from_local_test
from wpgsd_lab.procedures.domain import Domain
from wpgsd_lab.procedures.procedure import Procedure, from_weights, named

T = TypeVar("T")


@dataclass(frozen=True)
class _Gates:
    """The families of a gatekeeping procedure: their sizes and truncation parameters.

    Each family consists of consecutive hypotheses, in the design's order.
    """

    sizes: tuple[int, ...]
    gammas: tuple[Fraction, ...]

    def __str__(self) -> str:
        return f"{list(self.sizes)}, [{', '.join(map(str, self.gammas))}]"

    def critical_values(
        self, design: Design, members: Sequence[str]
    ) -> Iterator[tuple[list[int], list[Fraction]]]:
        """Yield the critical values of each family that has members in an intersection.

        Each item holds the positions in `members` of the family's hypotheses, and the fractions of
        alpha with which their p-values are compared, smallest p-value first.
        """
        ends, left = list(itertools.accumulate(self.sizes)), Fraction(1)
        for size, end, gamma in zip(self.sizes, ends, self.gammas, strict=True):
            family = design.hypotheses[end - size : end]
            present = [n for n, name in enumerate(members) if name in family]
            if present:
                floor = (1 - gamma) / size
                yield (
                    present,
                    [left * (gamma / rank + floor) for rank in range(len(present), 0, -1)],
                )
                # Later families get the fraction of the level that this family cannot spend: 1
                # minus its error rate function (Dmitrienko, Tamhane and Wiens 2008).
                left *= floor * (size - len(present))


def _read_gates(families: Any, gamma: Any) -> _Gates:
    """Validate the family sizes and gamma. A single gamma applies to all but the last family."""
    sizes = list(families) if isinstance(families, list | tuple | np.ndarray) else []
    if not sizes or not all(isinstance(n, int | np.integer) and n >= 1 for n in sizes):
        raise InputError(
            f"families is {families!r}. Give the number of hypotheses in each family, like [2, 2]. "
            "They are taken in the design's order."
        )
    if not isinstance(gamma, list | tuple | np.ndarray):
        gamma = [gamma] * (len(sizes) - 1) + [1]
    gammas = [numbers.exact(value, "gamma") for value in gamma]
    if len(gammas) != len(sizes) or not all(g.is_Rational and 0 <= g <= 1 for g in gammas):
        raise InputError(
            f"gamma must be a number from 0 to 1, or one for each of the {len(sizes)} families."
        )
    return _Gates(tuple(map(int, sizes)), tuple(Fraction(g.p, g.q) for g in gammas))


def _under_bonferroni(procedure: Procedure) -> Procedure:
    """Return a copy of the procedure that first sets each design's method to `bonferroni`."""

    def adapted(function: Callable[..., T] | None) -> Callable[..., T]:
        assert function is not None

        def call(design: Design, *p: Any) -> T:
            return function(design.replace(method="bonferroni"), *p)

        return call

    return replace(
        procedure,
        reject=adapted(procedure.reject),
        boundaries=adapted(procedure.boundaries),
        analyze=adapted(procedure.analyze),
    )


def truncated_holm(families: Sequence[int], gamma: Number | Sequence[Number] = 0.5) -> Procedure:
    """Return parallel gatekeeping with a truncated Holm test in each family.

    Parameters
    ----------
    families : sequence of int
        The number of hypotheses in each family, primary first, in the design's order.
    gamma : number or sequence of numbers
        The truncation, from 0 (Bonferroni) to 1 (Holm). One number serves every family but the
        last, which has 1. A sequence has one for each family.

    Returns
    -------
    Procedure
        With `analyze` and `boundaries`. It uses the design's spending and `look_back`, but neither
        its graph nor its method, and is valid for any design with that many hypotheses.

    Raises
    ------
    InputError
        If a size is not a whole number from 1, or a `gamma` is out of range.

    See Also
    --------
    truncated_hochberg : The step-up form.

    Notes
    -----
    In a family of n, the i-th smallest p-value is compared with gamma / (n - i + 1) +
    (1 - gamma) / n of the family's level. With r of them rejected, the next family gets
    (1 - gamma) r / n of that level, or all of it if r = n. No family is tested again.

    That is the closure of weighted Bonferroni tests. The paper has one analysis; with several,
    each hypothesis spends its weight as in the method `bonferroni`.

    References
    ----------
    - Dmitrienko, Tamhane and Wiens (2008), General multistage gatekeeping procedures,
      Biometrical Journal.

    Examples
    --------
    >>> weight = wl.truncated_holm([2, 1], gamma=0.5).boundaries(wl.example_design()).weight
    >>> weight.sel(intersection="H2 & H3").values
    array([0.  , 0.75, 0.25])
    """
    gates = _read_gates(families, gamma)

    @named(f"truncated_holm({gates})")
    def weights(design: Design, members: tuple[str, ...]) -> list[Fraction]:
        return [
            shares[0] for present, shares in gates.critical_values(design, members) for _ in present
        ]

    domain = Domain(hypotheses=sum(gates.sizes), ordered=True)
    return _under_bonferroni(from_weights(weights, domain=domain))


def truncated_hochberg(
    families: Sequence[int], gamma: Number | Sequence[Number] = 0.5
) -> Procedure:
    """Return parallel gatekeeping with a truncated Hochberg test in each family.

    Parameters
    ----------
    families : sequence of int
        The number of hypotheses in each family, primary first, in the design's order.
    gamma : number or sequence of numbers
        The truncation, from 0 (Bonferroni) to 1 (Hochberg). One number serves every family but
        the last, which has 1. A sequence has one for each family.

    Returns
    -------
    Procedure
        With `analyze`. It uses neither the design's graph nor its method.

    Raises
    ------
    InputError
        If a size is not a whole number from 1, or a `gamma` is out of range.

    See Also
    --------
    truncated_holm : The step-down form, which has the same critical values.

    Notes
    -----
    It rests on Simes's inequality, so its domain is one analysis, with no negative correlation
    within or between blocks.

    References
    ----------
    - Dmitrienko, Tamhane and Wiens (2008), General multistage gatekeeping procedures,
      Biometrical Journal.

    Examples
    --------
    >>> design = wl.Design(
    ...     wl.Graph.holm(3), alpha=0.025, method="bonferroni", spending={"family": "ldof"},
    ...     counts={"H1": [100], "H2": [100], "H3": [100]},
    ... )
    >>> p = {"H1": [0.015], "H2": [0.018], "H3": [0.01]}
    >>> wl.truncated_hochberg([2, 1]).analyze(design, p).adjusted_p.values.ravel()
    array([0.024, 0.024, 0.024])
    """
    gates = _read_gates(families, gamma)

    @named(f"truncated_hochberg({gates})")
    def test(intersection: Intersection, p: Floats) -> Floats:
        least = np.ones(len(p))
        for present, shares in gates.critical_values(intersection.design, intersection.members):
            if shares[0]:
                ratios = np.sort(p[:, present, 0], axis=1) / np.array(shares, float)
                least = np.minimum(least, ratios.min(axis=1))
        return least

    domain = Domain(
        hypotheses=sum(gates.sizes), analyses=1, negative_correlation=False, ordered=True
    )
    return from_local_test(test, domain=domain)
