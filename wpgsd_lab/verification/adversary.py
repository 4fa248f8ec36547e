"""The adversary, which probes a procedure to learn which adaptations make it err.

For each true null, set to keep, growth and a few interim statistics, a bisection finds how good the
later data must be for the procedure to make a type I error. Those critical values make an
`AdversaryRule`. The probes use no simulated trial, so the rule is fixed before any trial is drawn.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np
from scipy import special

from wpgsd_lab.design.normal_law import NormalLaw
from wpgsd_lab.generators.design_strategies import OVERWHELMING
from wpgsd_lab.inference.adaptation import Adaptation
from wpgsd_lab.numeric.arrays import Bools, Floats
from wpgsd_lab.simulation.adapted_trials import choose
from wpgsd_lab.verification.adapting import Adapting
from wpgsd_lab.verification.adversary_rule import AdversaryRule, Tactic
from wpgsd_lab.verification.scenarios import Scenario, is_middling

# The interim statistics that are probed, below that at which a test at the full alpha rejects.
_LEVELS = np.array([-2.5, -1.2, -0.5, -0.02])
_LEAD = 0.5
# The bisection is of asinh(critical value), since a small growth can make that value huge.
_REACH = 7.0
# The number of growths and the steps of a bisection: for a verdict, and for a figure.
_QUICK, _FINE = (8, 11), (32, 16)
# Every middling effect is probed at this drift. A false null's later data are better than expected
# by _LUCK standard errors, so that it tends to be rejected and to pass on its weight.
_MIDDLING, _LUCK = 2.5, 2.0

# The values of each field of a `Tactic` that a climb tries.
_TACTICS = {
    "overlap": (0.0, 0.5, 1.0),
    "dropping": (0.0, 0.3, 3.0, -3.0),
    "growing": (0.0, 0.01, -0.01),
}
# These tactics are screened on every design, since the probes may see no gain where there is one.
_BOLD = (Tactic(1.0, 3.0, 0.01), Tactic(0.0, -3.0, 0.01), Tactic(0.0, -3.0, -0.01))

Drift: TypeAlias = tuple[float, ...]
# From planned statistics, their means and an adaptation to the hypotheses that are ever rejected.
Decide: TypeAlias = Callable[[Floats, Floats, Adaptation], Bools]


def other_tactics(scenario: Scenario) -> Iterable[Scenario]:
    """Yield the scenario with one field of its tactic changed, in every way."""
    for field, values in _TACTICS.items():
        for value in values:
            yield scenario._replace(tactic=scenario.tactic._replace(**{field: value}))


def with_bold_tactics(scenarios: Sequence[Scenario]) -> list[Scenario]:
    """Return the scenarios, and the first of them again under tactics that force a change."""
    return [*scenarios, *(scenarios[0]._replace(tactic=tactic) for tactic in _BOLD)]


def _growths(least: float, most: float, count: int) -> list[float]:
    """Return growths from the least to the greatest, which lie closest together near the plan."""
    low, high = np.arcsinh(np.log([least, most]))
    count = min(count, math.ceil(count * (high - low) / 3) + 1)  # a narrow range needs fewer
    grid = np.exp(np.sinh(np.linspace(low, high, count)))
    rounded = [float(f"{growth:.2g}") for growth in grid[1:-1]]
    return sorted({least, most, *np.clip([1.0, *rounded], least, most).tolist()})


def _probed_drift(scenario: Scenario) -> Drift:
    """Return the drifts at which a scenario is probed, which many scenarios share."""
    return tuple(
        0.0 if d <= 0 else _MIDDLING if is_middling(d) else OVERWHELMING for d in scenario.drift
    )


class Adversary:
    """Makes the rule for each scenario of one design. With `fine`, it probes more closely."""

    def __init__(self, law: NormalLaw, adapting: Adapting, decide: Decide, fine: bool) -> None:
        self._law, self._after, self._decide = law, adapting.after, decide
        count, self._steps = _FINE if fine else _QUICK
        self._growths = _growths(*adapting.growth, count)
        self._levels = (_LEVELS - special.ndtri(law.design.alpha)).round(3).tolist()
        self._rules: dict[Drift, AdversaryRule] = {}
        # The statistics (hypothesis, analysis) for a unit of the interim statistic, and of the
        # later data's statistic, with the data accruing evenly.
        design, information = law.design, law.design.information
        interim = information[:, self._after - 1, None]
        last = np.where(design.tested & ~design.stopped, information, 0).max(axis=1, keepdims=True)
        self._ahead = (last > interim)[:, 0]
        root = np.sqrt(np.where(law.seen, information, np.nan))
        self._by_interim = np.minimum(information, interim) / np.sqrt(interim + (interim == 0))
        self._by_later = np.maximum(information - interim, 0)
        self._by_later /= np.sqrt(np.where(last > interim, last - interim, np.inf))
        for unit in (self._by_interim, self._by_later):
            unit /= np.where(root == 0, 1.0, root)

    def rule(self, scenario: Scenario) -> AdversaryRule:
        """Return the rule for a scenario."""
        self.prepare([scenario])
        return replace(self._rules[_probed_drift(scenario)], tactic=scenario.tactic)

    def _sets(self, null: Bools) -> Bools:
        """Return the sets to keep: all true nulls or one, with the false nulls or without."""
        targets = np.eye(len(null), dtype=bool)[null & self._ahead]
        sets = [nulls | others for others in (~null, False) for nulls in (null, *targets)]
        return np.array(list(dict.fromkeys(tuple(kept | ~self._ahead) for kept in sets)))

    def prepare(self, scenarios: Sequence[Scenario]) -> None:
        """Probe the procedure for all the scenarios together, which saves calls of it."""
        drifts = [d for d in dict.fromkeys(map(_probed_drift, scenarios)) if d not in self._rules]
        names = self._law.design.hypotheses
        sets = {drift: self._sets(np.array(drift) == 0) for drift in drifts}
        probes = [
            (drift, n, j)
            for drift in drifts
            for n, kept in enumerate(sets[drift])
            for j in np.flatnonzero(kept & self._ahead & (np.array(drift) == 0)).tolist()
        ]
        found: dict[Drift, list[dict[str, list[list[float]]]]]
        found = {drift: [{} for _ in sets[drift]] for drift in drifts}
        if probes:
            critical = self._critical([(drift, sets[drift][n], j) for drift, n, j in probes])
            for (drift, n, j), matrix in zip(probes, critical.round(4).tolist(), strict=True):
                found[drift][n][names[j]] = matrix
        for drift in drifts:
            keep = [list(itertools.compress(names, kept)) for kept in sets[drift]]
            self._rules[drift] = AdversaryRule(
                list(names), self._after, self._levels, self._growths, keep, found[drift], Tactic()
            )

    def _critical(self, probes: Sequence[tuple[Drift, Bools, int]]) -> Floats:
        """Return critical values (probe, level, growth). A probe is drifts, a set and a null."""
        law, shape = self._law, (len(probes), len(self._levels), len(self._growths))
        probe, level, growth = np.indices(shape).reshape(3, -1)
        drift, keep, moved = (np.array(column)[probe] for column in zip(*probes, strict=True))
        mean = law.arranged(np.transpose([law.means_at(d) for d, _, _ in probes]))[probe]
        alone = (moved[:, None] == np.arange(drift.shape[1]))[..., None]
        start = mean + _LUCK * (drift > 0)[..., None] * self._by_later
        # The other true nulls are at 0, or lower if that is needed for this one to lead.
        lead = np.array(self._levels)[level, None, None]
        interim = np.where(alone, lead, np.minimum(lead - _LEAD, 0) * (drift == 0)[..., None])
        start += interim * self._by_interim
        action = Adaptation(keep, np.array(self._growths)[growth])
        made = choose(law.design, lambda *_: action, start, self._after)
        middle = np.zeros(len(probe))
        for step in _REACH / 2 ** np.arange(1, self._steps + 1):
            z = start + np.sinh(middle)[:, None, None] * alone * self._by_later
            wrong = (self._decide(z, mean, made) & (drift == 0)).any(axis=1)
            middle += np.where(wrong, -step, step)
        return np.sinh(middle).reshape(shape)
