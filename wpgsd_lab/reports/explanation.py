"""Why each hypothesis was or was not rejected.

The public classes come first. `_Explainer` then traces each decision of the closed test to the
intersection and the statistic that settled it, and puts that into words.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from wpgsd_lab.design.adaptation_in_words import adaptations, dropped_after, interim_of, versions
from wpgsd_lab.design.design import Design
from wpgsd_lab.design.effects import Effects
from wpgsd_lab.design.plan import AnyGraph
from wpgsd_lab.design.scales import HAZARD_RATIO
from wpgsd_lab.exact.entangled import EntangledGraph
from wpgsd_lab.exact.printing import visible
from wpgsd_lab.inference.analysis import analysis_of
from wpgsd_lab.inference.futility_bounds import futility_bounds
from wpgsd_lab.inference.p_value_input import Observed
from wpgsd_lab.inference.results import Result
from wpgsd_lab.numeric.arrays import Floats
from wpgsd_lab.numeric.closure import (
    close,
    counted,
    crossable,
    crosses,
    intersection_p,
    looked_back,
    rejected_by_closure,
)
from wpgsd_lab.reports.adaptation_tables import WHAT_IS_KEPT, conditional_errors
from wpgsd_lab.reports.formatting import (
    beside_null,
    in_words,
    rounded,
    rounded_against,
    rounded_distinct,
    view_of,
)
from wpgsd_lab.reports.result_tables import WHY_NOT_DEFINED, latest_estimate, scales_of
from wpgsd_lab.warning_log import warns_once

_MOST_REMARKS = 3  # on intersections without a rejected member; more would say nothing new


@dataclass(frozen=True)
class Decision:
    """The reason for one hypothesis's decision.

    Attributes
    ----------
    hypothesis
        Its name.
    rejected_at
        The analysis, counted from 1, or None.
    adjusted_p
        At that analysis, or at the latest one. NaN if it is not defined.
    intersection
        The one whose test sets that adjusted p-value, or else is furthest from its bounds.
    statistic, nominal_p, p_bound
        The (hypothesis, analysis) that crossed or came nearest in that intersection, its
        p-value and its bound. None where no bound there is above 0. Without look-back,
        they may be from the earlier test whose value the intersection carries over.
    text
        All of this in words.
    """

    hypothesis: str
    rejected_at: int | None
    adjusted_p: float
    intersection: str
    statistic: tuple[str, int] | None
    nominal_p: float | None
    p_bound: float | None
    text: str


@dataclass(frozen=True)
class Step:
    """One rejection by weighted Bonferroni, and the graph that it leaves.

    Attributes
    ----------
    hypothesis, analysis
        What is rejected and when, counted from 1.
    level
        The alpha that it holds then.
    graph
        Of the hypotheses that are left, or None if none is.
    text
        All of this in words.
    """

    hypothesis: str
    analysis: int
    level: float
    graph: AnyGraph | None
    text: str


@dataclass(frozen=True, repr=False)
class Explanation:
    """Why a trial's hypotheses were or were not rejected.

    Attributes
    ----------
    decisions : dict of Decision
        By hypothesis.
    remarks : tuple of str
        On p-values that are not defined, and on an intersection that is rejected while none of its
        members is, or is rejected at once by an adaptation.
    steps : tuple of Step
        For weighted Bonferroni, each rejection in turn. There are none if p-values are not
        defined, since following the graph may then differ from the closed test. Nor are there any
        for an adapted design, which follows no single graph.
    adaptations : tuple of str
        What each adaptation changed, if there was any.
    """

    decisions: dict[str, Decision]
    remarks: tuple[str, ...]
    steps: tuple[Step, ...]
    adaptations: tuple[str, ...] = ()

    def __repr__(self) -> str:
        texts = [*(decision.text for decision in self.decisions.values()), *self.remarks]
        if self.adaptations:
            texts = [*self.adaptations, WHAT_IS_KEPT, *texts]
        steps = [
            visible(step.text) + (f"\n{step.graph}" if step.graph else "") for step in self.steps
        ]
        return "\n\n".join([*map(visible, texts), *steps])


def with_observed_nulls(result: Result, assumed: Effects) -> Effects:
    """Return the assumed effects, with the null values that came with observed hazard ratios.

    A futility rule on the hazard ratio uses these margins if it states no null value itself.
    """
    if "hazard_ratio" not in result.variables:
        return assumed
    is_hazard_ratio = ~np.isnan(result["hazard_ratio"]).all(axis=1)
    null = np.exp(-np.where(is_hazard_ratio, result["null"], np.nan))
    return assumed.with_null(HAZARD_RATIO, null)


def futile_at(result: Result, assumed: Effects) -> dict[str, int]:
    """Return the latest interim analysis at which each hypothesis's Z met its futility bound.

    Analyses are counted from 0. Hypotheses that are rejected, or were never futile, are left out.
    """
    design = result.design
    if (futility := futility_bounds(design, assumed)) is None:
        return {}
    bound = futility.z[:, : result.analyses]
    futile = (-special.ndtri(result["nominal_p"]) <= bound) & np.isfinite(bound)
    latest = {}
    for i, at in enumerate(design.state.planned.tested_at):
        looks = np.flatnonzero(futile[i, : at[-1]])
        if looks.size and not result["rejected"][i, -1]:
            latest[design.hypotheses[i]] = int(looks[-1])
    return latest


class _Ranking(NamedTuple):
    """A measure of how near each test came to rejection, in which smaller is nearer.

    `repeated` holds the measure by intersection and analysis, `lasting` the same among the members
    that look back, and `counted` the least that counts at each analysis. `adjusted` holds the
    closed test's value by hypothesis and analysis. A value at or below `limit` rejects. The measure
    is the p-value where that is defined, and otherwise the ratio of a nominal p-value to its bound.
    """

    repeated: Floats
    lasting: Floats
    counted: Floats
    adjusted: Floats
    limit: float


class _Explainer:
    """Finds the reasons for the decisions in a result of `analyze`, and words them.

    In the methods, i and j index hypotheses, k indexes analyses from 0, and `row` indexes
    intersections.
    """

    def __init__(self, result: Result, assumed: Effects, tolerance: float | None) -> None:
        self.adapted = [
            (each, conditional_errors(each, tolerance)[1]) for each in versions(result.design)[1:]
        ]
        self.design, self.view = result.design, view_of(result)
        self.names, self.labels = result.design.hypotheses, result.intersections
        self.member, self.weight, self.bound = result["member"], result["weight"], result["p_bound"]
        self.p, self.adjusted = result["nominal_p"], result["adjusted_p"]
        self.rejected, self.borderline = result["rejected"], result["borderline"]
        self.futile = futile_at(result, assumed)
        self.latest = result.analyses - 1
        self.all_defined = not np.isnan(self.adjusted).any()
        with np.errstate(over="ignore"):
            self.over_bound = self.p / crossable(self.bound)  # NaN where nothing can cross
        looks_back, repeated = self.design.looks_back, result["repeated_p"]
        lasting = result["look_back_p"] if "look_back_p" in result.variables else repeated
        values = looked_back(repeated, looks_back, lambda _: lasting)
        self.by_p = _Ranking(repeated, lasting, values, self.adjusted, self.design.alpha)
        # Where p-values are not defined, an intersection is ranked by the smallest ratio of a
        # member's nominal p-value to its bound at alpha. A ratio of at most 1 rejects.
        least = np.fmin.reduce(self.over_bound, axis=1, initial=np.inf)
        kept = np.fmin.reduce(self.over_bound[:, looks_back], axis=1, initial=np.inf)
        values = looked_back(least, looks_back, lambda _: kept)
        self.by_bounds = _Ranking(least, kept, values, close(values, self.member), 1.0)

    def _at(self, k: int) -> str:
        return f"analysis {self.design.analyses[k]}"

    def _intersection_values(self, ranking: _Ranking, k: int) -> Floats:
        """Return the value by which each intersection is judged at analysis k."""
        return intersection_p(ranking.counted, ranking.adjusted, self.member, k)

    def _hardest(self, ranking: _Ranking, i: int, k: int) -> int:
        """Return the intersection containing hypothesis i that is hardest to reject at k."""
        return int(
            np.where(self.member[:, i], self._intersection_values(ranking, k), -1.0).argmax()
        )

    def _crossable_statistics(self, row: int, k: int) -> list[tuple[int, int]]:
        """Return each (hypothesis, analysis) whose crossing would reject the intersection at k."""
        can_cross = ~np.isnan(self.over_bound[row, :, : k + 1]) & counted(k, self.design.looks_back)
        return [(j, at) for at, j in np.argwhere(can_cross.T).tolist()]

    def _p_against_bound(self, row: int, j: int, k: int) -> str:
        """Return a sentence that compares a nominal p-value with its bound in an intersection."""
        p, bound = float(self.p[j, k]), float(self.bound[row, j, k])
        shown = rounded_distinct([p, bound])
        verb = "crossed" if crosses(p, bound) else "came nearest"
        return (
            f"{self.names[j]} at {self._at(k)} {verb}: p = {shown[0]} against the bound {shown[1]}."
        )

    def _verdict(self, i: int, k: int, row: int) -> str:
        """Return the sentences that state a decision and name the intersection that settled it."""
        name, alpha, adjusted = self.names[i], self.design.alpha, self.adjusted[i, k]
        verdict = "is rejected at" if self.rejected[i, k] else "is not rejected by"
        opening = f"{name} {verdict} {self._at(k)}"
        hardest = f"{self.labels[row]}, the hardest to reject of the intersections that hold {name}"
        if np.isnan(adjusted):
            return (
                f"{opening}, by the bounds at alpha = {alpha}. Its adjusted p-value is not "
                f"defined. The decision rests on {hardest}."
            )
        return (
            f"{opening}: its adjusted p-value is {rounded_against(adjusted, alpha)}, "
            f"against alpha = {alpha}. That is set by {hardest}."
        )

    def _deciding_test(self, ranking: _Ranking, row: int, k: int) -> tuple[int, int, int | None]:
        """Trace an intersection's value at analysis k back to the test that produced it.

        Without look-back, an intersection may take over the adjusted value that one of its members
        had at an earlier analysis. Return the intersection and analysis of the original test, and
        the member through which its value came, or None if nothing was carried over.
        """
        carrier = None
        while self._intersection_values(ranking, k)[row] < ranking.counted[row, k]:
            k -= 1
            members = np.flatnonzero(self.member[row])
            carrier = int(members[ranking.adjusted[members, k].argmin()])
            row = self._hardest(ranking, carrier, k)
        return row, k, carrier

    def decision(self, i: int) -> Decision:
        """Explain hypothesis i at the analysis that first rejected it, or else at the latest."""
        name, rejected = self.names[i], bool(self.rejected[i, -1])
        k = int(self.rejected[i].argmax()) if rejected else self.latest
        adjusted = float(self.adjusted[i, k])
        ranking = self.by_bounds if np.isnan(adjusted) else self.by_p
        row = self._hardest(ranking, i, k)
        words = [self._verdict(i, k, row)]
        source, at, carrier = self._deciding_test(ranking, row, k)
        if carrier is not None:
            what = "adjusted p-value" if ranking is self.by_p else "test"
            words.append(
                f"Its value is carried over from the {what} of {self.names[carrier]} at "
                f"{self._at(at)}, set by {self.labels[source]}."
            )
        statistic = nominal_p = bound = None
        # Name the statistic that crossed its bound, or came nearest, in the deciding test.
        if live := self._crossable_statistics(source, at):
            values = [*ranking.lasting[source, :at], ranking.repeated[source, at]]
            j, at = min(live, key=lambda s: (values[s[1]], self.over_bound[source][s]))
            statistic = (self.names[j], at + 1)
            nominal_p, bound = float(self.p[j, at]), float(self.bound[source, j, at])
            words += self._crossing(source, j, at)
            if rejected and j != i and source == row and bound < 1:
                words.append(
                    f"Any member that crosses rejects an intersection, so {name} need not cross "
                    "in this one."
                )
        else:
            words.append("No statistic there has any alpha to spend.")
        if not rejected:
            words += self._lapsed(i, row, k)
        if self.borderline[i, k]:
            words.append("The adjusted p-value is within its numerical error of alpha.")
        if name in self.futile:
            words.append(
                f"At {self._at(self.futile[name])} its Z was at or below its futility bound, which "
                "is not binding."
            )
        if last := dropped_after(self.design).get(name):
            words.append(f"{name} was dropped after {self._at(last - 1)}.")
            if rejected and k >= last:
                words.append(
                    "It had crossed its own bound by then, and had only to wait for the other "
                    "intersections that hold it."
                )
        elif self.design.stopped[i, : self.latest + 1].any():
            last = self.design.observed.stopped_after[i] - 1
            words.append(f"{name} was stopped after {self._at(last)}.")
        words += self._effect(i)
        when = k + 1 if rejected else None
        return Decision(
            name, when, adjusted, self.labels[row], statistic, nominal_p, bound, " ".join(words)
        )

    def _kept(self, design: Design, row: int, errors: Floats) -> str:
        """Return a clause that states an intersection's conditional error at an adaptation."""
        error = rounded_against(errors[row, -1], 1.0)
        return f"At {interim_of(design)}, {self.labels[row]} had a conditional error of {error}"

    def _crossing(self, row: int, j: int, k: int) -> list[str]:
        """Return the sentences on a statistic and its bound, and on what an adapted one spends."""
        plain = f"There, {self._p_against_bound(row, j, k)}"
        for design, errors in reversed(self.adapted):
            origin, left = design.adapted_from, errors[row, -1]
            at_once = origin.reject_at_once and left >= 1 and k >= origin.after - 1
            if k < origin.after and not (at_once and self.bound[row, j, k] >= 1):
                continue
            kept = self._kept(design, row, errors)
            if self.bound[row, j, k] >= 1:
                how = "at once" if at_once else "whatever the later data"
                return [f"{kept}, so it is rejected {how}."]
            return [plain, f"{kept}, which its adapted bounds spend."]
        return [plain]

    def _lapsed(self, i: int, row: int, k: int) -> list[str]:
        """Return a sentence if only the lack of look-back leaves an intersection standing at k."""
        earlier = np.flatnonzero(crosses(self.p[i, :k], self.bound[row, i, :k]))
        if self.design.looks_back[i] or not earlier.size:
            return []
        return [
            f"{self.names[i]} crossed its bound in {self.labels[row]} at {self._at(earlier[-1])}, "
            "but it does not look back, so that crossing has lapsed."
        ]

    def _effect(self, i: int) -> list[str]:
        """Return the sentences on hypothesis i's latest estimate and its bounds, if it has any."""
        view, scale = self.view, scales_of(self.view).get(i)
        if scale is None:
            return []
        k, null = latest_estimate(view, scale, i), scale.null(view, i)
        simultaneous = beside_null(view[scale.simultaneous][i, self.latest], null)
        repeated = beside_null(view[scale.repeated][i, k], null)
        opening = "The" if k == self.latest else f"At {self._at(self.latest)}, the"
        return [
            f"Its {in_words(scale.estimate)} at {self._at(k)} is "
            f"{rounded(view[scale.estimate][i, k], 3)}. {opening} simultaneous {scale.side} bound "
            f"is {simultaneous}, against the null value {beside_null(null, null)}; the repeated "
            f"bound, which ignores the other hypotheses, is {repeated}."
        ]

    def remarks(self) -> Iterator[str]:
        """Yield remarks on undefined p-values, and on intersections rejected without a member."""
        ranking = self.by_p if self.all_defined else self.by_bounds
        cause = "A parametric test can do this"
        if self.adapted:
            cause = "An adapted test can do this"
        if not self.all_defined:
            cause = "That can happen"
            yield WHY_NOT_DEFINED
        for design, errors in self.adapted:
            if (origin := design.adapted_from).reject_at_once and origin.after <= self.latest + 1:
                for row in np.flatnonzero(errors[:, -1] > 1).tolist():
                    yield f"{self._kept(design, row, errors)}, so it is rejected at once."
        empty = ~(self.member & self.rejected[:, -1]).any(axis=1)
        local = self._intersection_values(ranking, self.latest) <= ranking.limit
        for row in np.flatnonzero(empty & rejected_by_closure(local, self.member))[:_MOST_REMARKS]:
            yield (
                f"{self.labels[row]} is rejected, though none of its members is. {cause}, because "
                "a bound may be stricter in a smaller intersection."
            )

    def steps(self) -> Iterator[Step]:
        """Yield the rejections of the sequentially rejective Bonferroni procedure, in order.

        Where several hypotheses can be rejected, the smallest ratio of p-value to bound goes first.
        """
        left, rows = list(self.names), {label: row for row, label in enumerate(self.labels)}
        for k in range(self.latest + 1):
            while any(self.rejected[self.names.index(name), k] for name in left):
                row = rows[" & ".join(left)]
                live = [
                    (i, at) for i, at in self._crossable_statistics(row, k) if self.rejected[i, k]
                ]
                if not live:
                    return
                i, at = min(live, key=self.over_bound[row].__getitem__)
                left.remove(self.names[i])
                level = float(self.weight[row, i]) * self.design.alpha
                text = (
                    f"At {self._at(k)}, {self.names[i]} holds alpha = {rounded(level)} and is "
                    f"rejected. {self._p_against_bound(row, i, at)}"
                )
                graph = None
                if left:
                    graph = self.design.graph.remove(*(h for h in self.names if h not in left))
                    several = isinstance(graph, EntangledGraph)
                    text += " The graphs become:" if several else " The graph becomes:"
                yield Step(self.names[i], k + 1, level, graph, text)


def explanation_of(result: Result, assumed: Effects, tolerance: float | None = None) -> Explanation:
    """Return the explanation of a result of `analyze`. Futility bounds use `assumed`."""
    explainer, design = _Explainer(result, assumed, tolerance), result.design
    # The graph's shortcut is the closed test only for Bonferroni bounds that rise with the level.
    follows_graph = not design.plan.method.parametric and explainer.all_defined
    return Explanation(
        {name: explainer.decision(i) for i, name in enumerate(design.hypotheses)},
        tuple(explainer.remarks()),
        tuple(explainer.steps()) if follows_graph and not design.adapted_from else (),
        tuple(adaptations(design)),
    )


@warns_once
def explain(design: Design, p: Observed, *, tolerance: float | None = None) -> Explanation:
    """Analyse a trial as `analyze` does, and say what decided each hypothesis.

    Parameters
    ----------
    design : Design
        A design without free symbols.
    p : mapping or pandas.DataFrame
        As for `analyze`. Any estimates in it are stated too, with their confidence bounds.
    tolerance : float, optional
        As for `boundaries`.

    Returns
    -------
    Explanation
        It prints as paragraphs.

    See Also
    --------
    analyze : Has the same errors and warnings.
    report : A page that holds the explanation.

    Examples
    --------
    >>> p = {"H1": [0.015, 0.015], "H2": [0.01, 0.012], "H3": [0.01, 0.01]}
    >>> decision = wl.explain(wl.example_design(), p).decisions["H1"]
    >>> decision.rejected_at, decision.intersection, decision.statistic
    (2, 'H1 & H2', ('H2', 2))
    """
    result = analysis_of(design, p, tolerance)
    assumed = with_observed_nulls(result, Effects.unstated(result.design))
    return explanation_of(result, assumed, tolerance)
