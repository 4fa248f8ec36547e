"""Three rules of adaptation: keep the best arms, enrich to a subgroup, and the promising zone.

Each is a frozen dataclass, so that it can be pickled, a store knows it by its parameters, and a
`Study` can give values to symbols among them. Stores name these classes, so they keep their names.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar

import numpy as np
import sympy
from scipy import special

from wpgsd_lab.design.design import Design
from wpgsd_lab.design.total_counts import lies_within, total_counts
from wpgsd_lab.errors import InputError
from wpgsd_lab.exact import labels
from wpgsd_lab.exact.numbers import Number
from wpgsd_lab.inference.adaptation import Adaptation, Rule
from wpgsd_lab.inference.analysis import boundaries_of
from wpgsd_lab.numeric.arrays import LARGEST_Z, Floats


def _is_symbolic(value: object) -> bool:
    return isinstance(value, sympy.Expr) and bool(value.free_symbols)


@dataclass(frozen=True, repr=False)
class _Rule:
    """What the rules share: a name that shows the parameters, and checks of their input."""

    _function: ClassVar[str]

    def __repr__(self) -> str:
        given = ", ".join(f"{key}={value!r}" for key, value in vars(self).items())
        return f"{self._function}({given})"

    @property
    def __name__(self) -> str:
        return repr(self)

    def _require(self, key: str, is_valid: Callable[[float], bool], wanted: str) -> None:
        """Check a numeric parameter, and keep it as a plain number. A symbol is checked later."""
        value = getattr(self, key)
        if _is_symbolic(value):
            return
        is_number = isinstance(value, Real | sympy.Number) and not isinstance(value, bool)
        if not (is_number and math.isfinite(value) and is_valid(number := float(value))):
            raise InputError(f"{key} of {self._function} is {value!r}. Give {wanted}.")
        object.__setattr__(self, key, int(number) if number.is_integer() else number)

    def _require_flag(self, key: str) -> None:
        if not isinstance(value := getattr(self, key), bool | np.bool_):
            raise InputError(f"{key} of {self._function} is {value!r}. Give True or False.")

    def _require_usable(self, design: Design, p: Floats) -> None:
        for field in dataclasses.fields(self):
            if _is_symbolic(getattr(self, field.name)):
                raise InputError(f"{self} holds a symbol. Give a number, or use it in a Study.")
        if not design.state.counts:
            raise InputError(f"{self._function} needs a design with counts or a trial.")
        shape = np.shape(p)
        if len(shape) != 3 or shape[1] != len(design.hypotheses):
            raise InputError("A rule takes p-values as (trial, hypothesis, analysis).")
        if not 0 < shape[2] < len(design.analyses):
            raise InputError("A rule takes the p-values up to an interim analysis, and no more.")

    def _latest_z(self, design: Design, p: Floats, i: int) -> Floats:
        """Return the interim statistic of a hypothesis that the rule chooses by."""
        p = np.asarray(p, float)
        if np.isnan(p[:, i, -1]).any() or not design.tested[i, p.shape[2] :].any():
            raise InputError(
                f"{self._function} chooses by {design.hypotheses[i]}, which needs data at analysis "
                f"{p.shape[2]} and a test after it."
            )
        return np.asarray(np.clip(-special.ndtri(p[:, i, -1]), -LARGEST_Z, LARGEST_Z))


def _later_size(design: Design, among: list[int], after: int) -> float:
    """Return what the plan adds to some hypotheses together, after an analysis."""
    total = total_counts(design, among)
    if total is None:
        raise InputError(
            "reallocate needs the size of each arm, so give the design a trial with planned "
            "events, and no observed ones."
        )
    if total[-1] <= total[after - 1]:
        raise InputError(f"reallocate needs data after analysis {after}, and the plan has none.")
    return float(total[-1] - total[after - 1])


def _arms(design: Design) -> list[list[int]]:
    """Return the hypotheses of each treatment. Without a trial, each hypothesis is a treatment."""
    trial, names = design.trial, design.hypotheses
    if trial is None:
        for i, j in itertools.permutations(range(len(names)), 2):
            if lies_within(design, i, j):
                raise InputError(
                    f"keep_best chooses among arms, but by their counts {names[i]} lies within "
                    f"{names[j]}. For a subgroup, use enrich."
                )
        return [[i] for i in range(len(names))]
    by_treatment: dict[frozenset[str], list[int]] = {}
    for i, name in enumerate(names):
        if name not in trial.comparisons or not (arms := trial.comparisons[name].arms):
            raise InputError(f"keep_best chooses among arms, and the trial names none for {name}.")
        by_treatment.setdefault(frozenset(arms.treatment), []).append(i)
    if any(a & b for a, b in itertools.combinations(by_treatment, 2)):
        raise InputError("keep_best cannot choose among treatments that pool each other's arms.")
    first = [trial.by_position[members[0]] for members in by_treatment.values()]
    if len({(c.endpoint, c.population) for c in first}) > 1:
        raise InputError(
            "keep_best ranks each arm by its first hypothesis, so those must have the same "
            "endpoint and population."
        )
    return list(by_treatment.values())


@dataclass(frozen=True, repr=False)
class _KeepBest(_Rule):
    arms: Any
    reallocate: bool
    _function = "keep_best"

    def __post_init__(self) -> None:
        self._require("arms", lambda n: n >= 1 and n.is_integer(), "a whole number from 1")
        self._require_flag("reallocate")

    def __call__(self, design: Design, p: Floats) -> Adaptation:
        self._require_usable(design, p)
        arms, after = _arms(design), np.shape(p)[2]
        if len(arms) < max(self.arms, 2):
            raise InputError(
                f"keep_best cannot choose {self.arms} among the design's treatments, of which "
                f"there are {len(arms)}."
            )
        first = [members[0] for members in arms]
        z = np.stack([self._latest_z(design, p, i) for i in first], axis=1)
        best = np.sort(np.argsort(-z, axis=1, kind="stable")[:, : self.arms], axis=1)
        keep = np.zeros(np.shape(p)[:2], bool)
        for arm, members in enumerate(arms):
            keep[:, members] = (best == arm).any(axis=1, keepdims=True)
        if not self.reallocate:
            return Adaptation(keep)
        choices, which = np.unique(best, axis=0, return_inverse=True)
        sizes = [_later_size(design, [first[arm] for arm in row], after) for row in choices]
        return Adaptation(keep, _later_size(design, first, after) / np.array(sizes)[which.ravel()])


def keep_best(arms: Number = 1, *, reallocate: bool = False) -> Rule:
    """Make the rule that keeps the arms with the smallest p-values, and drops the rest.

    Parameters
    ----------
    arms : int
        How many treatments go on. The design's `trial` says which hypotheses belong to each, and
        the first of those ranks it. Without a trial, each hypothesis is one treatment.
    reallocate : bool
        Whether the arms that go on, and their control, share the later patients of those dropped,
        so that the trial keeps its planned size. This needs a `trial`.

    Returns
    -------
    callable
        A rule for the option `adapt` of `power`. It refuses a design without several treatments.

    See Also
    --------
    enrich, promising_zone : The other rules.
    Adaptation : What a rule returns.

    Examples
    --------
    >>> counts = {"H1": [100, 200], "H2": [100, 200], "H1 & H2": [50, 100]}
    >>> spending = wl.Spending("ldof")
    >>> design = wl.Design(
    ...     wl.Graph.holm(2), alpha=0.025, method="overall", spending=spending, counts=counts
    ... )
    >>> wl.power(design, drift=[3, 2], adapt=wl.keep_best(), trials=2**15).kept.values.round(2)
    array([0.76, 0.24])
    """
    return _KeepBest(arms, reallocate)


@dataclass(frozen=True, repr=False)
class _Enrich(_Rule):
    subgroup: str
    lead: Any
    reallocate: bool
    _function = "enrich"

    def __post_init__(self) -> None:
        if not isinstance(self.subgroup, str):
            raise InputError(f"subgroup of enrich is {self.subgroup!r}. Name a hypothesis.")
        self._require("lead", math.isfinite, "a difference of Z statistics")
        self._require_flag("reallocate")

    def __call__(self, design: Design, p: Floats) -> Adaptation:
        self._require_usable(design, p)
        each, after = range(len(design.hypotheses)), np.shape(p)[2]
        i = labels.position(self.subgroup, design.hypotheses, "enrich")
        inside = np.array([lies_within(design, j, i) for j in each])
        around = [j for j in each if lies_within(design, i, j) and not inside[j]]
        compared = design.trial.by_position if design.trial else {}
        if i in compared:
            around = [j for j in around if j in compared and compared[j].arms == compared[i].arms]
            for j, comparison in compared.items():
                inside[j] |= comparison.population == compared[i].population
        if not around:
            raise InputError(
                f"enrich needs a subgroup, and no hypothesis has a larger population that holds "
                f"all of {self.subgroup}."
            )
        whole = max(around, key=lambda j: design.own_counts[j, -1])
        enriched = self._latest_z(design, p, i) - self._latest_z(design, p, whole) > self.lead
        growth = 1.0
        if self.reallocate:
            growth = _later_size(design, [whole], after) / _later_size(design, [i], after)
        return Adaptation(inside | ~enriched[:, None], np.where(enriched, growth, 1.0))


def enrich(subgroup: str, lead: Number = 0, *, reallocate: bool = False) -> Rule:
    """Make the rule that goes on in a subgroup alone, if that does better than the whole.

    Otherwise the trial goes on as planned.

    Parameters
    ----------
    subgroup : str
        The subgroup's hypothesis. It is compared with the largest population that holds it. After
        enrichment, only the hypotheses within the subgroup go on.
    lead : float
        The trial is enriched if the subgroup's Z exceeds that of the whole by more than this.
    reallocate : bool
        Whether the subgroup then gets as many later patients as the whole would have had.

    Returns
    -------
    callable
        A rule for the option `adapt` of `power`. It refuses a design without such a subgroup.

    See Also
    --------
    keep_best, promising_zone : The other rules.

    Examples
    --------
    >>> rule = wl.enrich("H1", reallocate=True)
    >>> made = rule(wl.example_design(), np.array([[[0.02], [0.3], [0.1]]]))
    >>> made.keep, made.growth
    (array([[ True, False, False]]), array([2.25]))
    """
    return _Enrich(subgroup, lead, reallocate)


@dataclass(frozen=True, repr=False)
class _PromisingZone(_Rule):
    hypothesis: str | None
    lowest: Any
    target: Any
    max_growth: Any
    _function = "promising_zone"

    def __post_init__(self) -> None:
        if not isinstance(self.hypothesis, str | None):
            raise InputError(f"hypothesis of promising_zone is {self.hypothesis!r}. Give a name.")
        self._require("target", lambda power: 0.5 <= power < 1, "a power from 0.5 to below 1")
        highest = 1 if _is_symbolic(self.target) else self.target
        self._require("lowest", lambda power: 0 < power <= highest, "a power above 0, up to target")
        self._require("max_growth", lambda factor: factor >= 1, "a factor from 1")

    def __call__(self, design: Design, p: Floats) -> Adaptation:
        self._require_usable(design, p)
        names = design.hypotheses
        if self.hypothesis is None and len(names) > 1:
            raise InputError(
                f"promising_zone follows one hypothesis. Name one of {', '.join(names)}."
            )
        i = labels.position(self.hypothesis or names[0], names, "promising_zone")
        z, last = self._latest_z(design, p, i), np.flatnonzero(design.tested[i])[-1]
        bound = boundaries_of(design, None)["z_bound"][0, i, last]
        t = design.information[i, np.shape(p)[2] - 1] / design.information[i, last]
        if not (np.isfinite(bound) and 0 < t < 1):
            raise InputError(
                f"promising_zone needs the conditional power of {names[i]}, which must start with "
                "some weight, and have data both before and after the adaptation."
            )
        # The later data alone must reach `needed`, and have the mean `trend` at the planned size.
        needed, trend = (bound - math.sqrt(t) * z) / math.sqrt(1 - t), z * math.sqrt((1 - t) / t)
        chance = special.ndtr(trend - needed)
        promising = (self.lowest <= chance) & (chance < self.target) & (z > 0)
        growth = ((needed + special.ndtri(self.target)) / np.where(promising, trend, 1.0)) ** 2
        return Adaptation(growth=np.where(promising, np.minimum(growth, self.max_growth), 1.0))


def promising_zone(
    hypothesis: str | None = None,
    *,
    lowest: Number = 0.36,
    target: Number = 0.9,
    max_growth: Number = 3,
) -> Rule:
    """Make the rule that enlarges a trial whose interim result is promising.

    A result is promising if it is a benefit, and its conditional power is from `lowest` to
    `target`. The later data then grow until that power is `target`. No hypothesis is dropped.

    Parameters
    ----------
    hypothesis : str, optional
        The hypothesis to follow. A design with only one needs no name.
    lowest, target : float
        The limits of the zone.
    max_growth : float
        The largest factor on the later data. With an interim half-way, 3 doubles the trial.

    Returns
    -------
    callable
        A rule for the option `adapt` of `power`.

    See Also
    --------
    keep_best, enrich : The other rules.

    Notes
    -----
    The conditional power takes the interim estimate as the true effect. It is that of the
    hypothesis's last test alone, with its bound in the intersection of all hypotheses.

    References
    ----------
    Mehta and Pocock (2011).

    Examples
    --------
    >>> design = wl.Design(
    ...     wl.Graph.holm(1),
    ...     alpha=0.025,
    ...     method="bonferroni",
    ...     spending=wl.Spending("ldof"),
    ...     counts={"H1": [100, 200]},
    ... )
    >>> wl.promising_zone()(design, np.array([0.3, 0.04, 0.01])[:, None, None]).growth.round(1)
    array([1. , 1.7, 1. ])
    """
    return _PromisingZone(hypothesis, lowest, target, max_growth)
