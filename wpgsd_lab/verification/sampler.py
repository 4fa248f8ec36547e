"""Importance sampling of the family-wise error rate of a black box.

Plain simulation wastes all but alpha of its trials. Here most trials are drawn given that one
true null's statistic Z_j is beyond a cut c_j, with j chosen in proportion to q_j = P(Z_j > c_j).
That law has the density #{j: Z_j > c_j} / sum(q) against the true one, so weighting each error
by the inverse of the mixture's density is unbiased, whatever the procedure and the cuts.
"""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from wpgsd_lab.design.design import Design
from wpgsd_lab.design.normal_law import NormalLaw
from wpgsd_lab.numeric.arrays import Bools, Floats
from wpgsd_lab.verification.subject import Subject

# The parts of the mixture. Sharp cuts lie where one statistic alone brings an error. Wide cuts
# catch errors that need several small p-values, as in a step-up test, and plain trials any other.
_PLAIN, _SHARP, _WIDE = 1 / 8, 11 / 16, 3 / 16
_WIDE_CUT = 1.5  # as a p-value, in alphas
_LADDER = np.geomspace(4, 1 / 500, 40)  # the p-values, in alphas, tried for the sharp cuts
_GATES_OPEN = 2.0  # added to the false nulls' Z while the cuts are sought
_VALUES_PER_CALL = 2**21


class Scenario(NamedTuple):
    drift: tuple[float, ...]  # 0 or below for a true null
    between: float = 0.0  # the correlation that the design leaves open


def _relied_on(design: Design, negative: bool) -> NormalLaw:
    """Return the law of the statistics, with every correlation open that no test relies on."""
    law = NormalLaw.of(design).within_blocks()
    known = law.covariance.copy()
    for block in design.course.planned.blocks:
        inside = np.isin(law.owner, block)
        # Bonferroni may leave out some pairs of a block, and then it relies on none.
        if np.isnan(known[inside][:, inside]).any():
            known[np.outer(inside, inside) & (law.owner[:, None] != law.owner)] = np.nan
    return dataclasses.replace(law, covariance=known, negative=negative)


def _true_nulls(law: NormalLaw, scenario: Scenario) -> np.ndarray:
    """Return the true nulls' statistics, the last analysis first."""
    return np.flatnonzero((np.array(scenario.drift) <= 0)[law.owner] & law.observable)[::-1]


class Mixture:
    """The law from which one scenario's trials are drawn."""

    def __init__(self, law: NormalLaw, scenario: Scenario, sharp_p: Floats) -> None:
        self.scenario, self._means = scenario, law.means_at(scenario.drift)
        self._nulls = _true_nulls(law, scenario)
        self._corr, root = law.root(scenario.between)
        # Sobol points are best in their first coordinates, so the true nulls get those.
        order = np.concatenate([self._nulls, np.setdiff1d(range(law.size), self._nulls)])
        self._root = np.empty_like(root)
        self._root[order] = np.transpose(np.linalg.qr(root[order].T, mode="r"))

        wide_p = np.full(len(self._nulls), min(_WIDE_CUT * law.design.alpha, 1.0))
        self._cuts = -special.ndtri([sharp_p, wide_p]) - self._means[self._nulls]
        tails = special.ndtr(-self._cuts)
        totals = tails.sum(axis=1)
        usable = totals > 1e-9 * law.design.alpha
        parts = np.array([_PLAIN, *(usable * [_SHARP, _WIDE])])
        parts /= parts.sum()
        self._plain, self._density = parts[0], parts[1:] / np.where(usable, totals, 1.0)
        # A plain trial is one whose first statistic is drawn beyond a cut of minus infinity.
        chances = np.array([self._plain, *(tails * self._density[:, None]).ravel()])
        kept = chances > 1e-12
        self._chances, self._tails = chances[kept], np.array([1.0, *tails.ravel()])[kept]
        self._forced = np.array([order[0], *self._nulls, *self._nulls])[kept]
        self._starts = np.cumsum(self._chances) - self._chances

    def draw(self, uniform: Floats, normal: Floats) -> tuple[Floats, Floats]:
        """Return statistics (statistic, trial) and their weights, from standard variates."""
        part = np.searchsorted(self._starts, uniform, side="right") - 1
        depth = np.clip((uniform - self._starts[part]) / self._chances[part], 1e-15, 1 - 1e-15)
        forced, z = self._forced[part], self._root @ normal
        shift = -special.ndtri(depth * self._tails[part]) - z[forced, np.arange(len(part))]
        z += self._corr[:, forced] * shift
        beyond = np.count_nonzero(z[self._nulls] > self._cuts[..., None], axis=1)
        z += self._means[:, None]
        return z, 1 / (self._plain + self._density @ beyond)


class Sampler:
    """Runs a procedure on trials of one design."""

    def __init__(self, subject: Subject, design: Design) -> None:
        self.law = _relied_on(design, subject.procedure.domain.negative_correlation)
        self.most_per_draw = max(_VALUES_PER_CALL // design.tested.size, 64)
        self._subject = subject

    def _errors(self, batches: Iterable[tuple[Scenario, Floats]]) -> Iterator[Bools]:
        """Tell which trials reject a true null, for p-values (statistic, trial) by scenario.

        Batches are joined, since many procedures solve their bounds again at each call.
        """
        waiting: list[tuple[Scenario, Floats]] = []
        for batch in batches:
            waiting.append(batch)
            if sum(p.shape[1] for _, p in waiting) >= self.most_per_draw:
                yield from self._errors_at_once(waiting)
                waiting = []
        if waiting:
            yield from self._errors_at_once(waiting)

    def _errors_at_once(self, batches: list[tuple[Scenario, Floats]]) -> Iterator[Bools]:
        design, joined = self.law.design, np.hstack([p for _, p in batches])
        rejected, start = self._subject.reject(design, self.law.arranged(joined)), 0
        for scenario, p in batches:
            wrong = np.zeros(p.shape[1], bool)
            for i in np.flatnonzero(np.array(scenario.drift) <= 0):
                for column in rejected[start : start + len(wrong), i].T:
                    wrong |= column
            start += len(wrong)
            yield wrong

    def mixtures(self, scenarios: Sequence[Scenario]) -> list[Mixture]:
        """Find each scenario's sharp cuts, by lowering one true null's p-value at a time."""
        law, ladder = self.law, np.minimum(_LADDER * self.law.design.alpha, 1.0)

        def probes(scenario: Scenario) -> Floats:
            nulls, means = _true_nulls(law, scenario), law.means_at(scenario.drift)
            usual = special.ndtr(-means - _GATES_OPEN * (means > 0))
            p = np.tile(usual[:, None, None], (1, len(nulls), len(ladder)))
            p[nulls, np.arange(len(nulls))] = ladder
            return p.reshape(law.size, -1)

        found = []
        for scenario, wrong in zip(
            scenarios, self._errors((s, probes(s)) for s in scenarios), strict=True
        ):
            wrong = wrong.reshape(-1, len(ladder))
            step_before = ladder[np.maximum(wrong.argmax(axis=1) - 1, 0)]
            sharp_p = np.where(wrong.any(axis=1), step_before, ladder[-1])  # early bounds lie lower
            found.append(Mixture(law, scenario, sharp_p))
        return found

    def weighted_errors(self, draws: Iterable[tuple[Mixture, Floats, Floats]]) -> Iterator[Floats]:
        """Yield for each (mixture, uniforms, normals) values whose mean is the FWER."""
        weights: list[Floats] = []

        def batches() -> Iterator[tuple[Scenario, Floats]]:
            for mixture, uniform, normal in draws:
                z, weight = mixture.draw(uniform, normal)
                weights.append(weight)
                yield mixture.scenario, special.ndtr(np.negative(z, out=z), out=z)

        for wrong in self._errors(batches()):
            yield weights.pop(0) * wrong
