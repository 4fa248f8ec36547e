"""Importance sampling of the family-wise error rate of any procedure, and its estimates.

Plain simulation wastes all but alpha of its trials. Here most trials are drawn given that one
true null's statistic Z_j is beyond a cut c_j, with j chosen in proportion to q_j = P(Z_j > c_j).
That law has the density #{j: Z_j > c_j} / sum(q) against the true one, so weighting each error
by the inverse of the mixture's density is unbiased, whatever the procedure and the cuts.
Under a rule, the trial is drawn as planned and then adapted, so the weights still hold.

`Mixture` is that law, and `Sampler` runs the procedure on its trials. `FwerEstimate` screens
scenarios on Sobol points, and `Evidence` gives an exact confidence limit from independent trials.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import cast

import numpy as np
from scipy import optimize, special
from scipy.stats import qmc

from wpgsd_lab.design.design import Design
from wpgsd_lab.design.normal_law import NormalLaw
from wpgsd_lab.inference.adaptation import Adaptation, Rule
from wpgsd_lab.numeric.arrays import Bools, Floats
from wpgsd_lab.simulation.adapted_trials import adapted_z
from wpgsd_lab.verification.adversary import Adversary
from wpgsd_lab.verification.completions import root_of
from wpgsd_lab.verification.guarded_procedure import GuardedProcedure, chosen_by
from wpgsd_lab.verification.scenarios import Scenario, Unknowns

# The parts of the mixture. Sharp cuts lie where one statistic alone brings an error. Wide cuts
# catch errors that need several small p-values, as in a step-up test, and plain trials any other.
# The last number is the wide cut as a p-value, in multiples of alpha.
_AS_PLANNED = (1 / 8, 11 / 16, 3 / 16, 1.5)
# An adapted trial can err where the planned one is far from any bound.
_ADAPTED = (1 / 4, 1 / 2, 1 / 4, 4.0)
# The p-values that are tried as sharp cuts, in multiples of alpha.
_LADDER = np.geomspace(4, 1 / 500, 40)
# Added to the Z of each false null while the cuts are sought, so that the false nulls tend to be
# rejected and to pass on their weight.
_GATES_OPEN = 2.0
# About the most p-values in one call of the procedure, which limits the memory used.
_VALUES_PER_CALL = 2**21


_REPLICATES = 8  # independent scrambles, whose spread gives the standard error
_T_99 = 3.0  # the 99% point of Student's t on 7 degrees of freedom
# The binary digits of each Sobol coordinate.
_BITS = 30
# The stakes over which `Evidence.lower_limit` averages. The best stake is about the relative excess
# divided by the variance, which is unknown, so they span a wide range.
_STAKES = np.geomspace(2e-4, 0.95, 16)


def _true_nulls(law: NormalLaw, scenario: Scenario) -> np.ndarray:
    """Return the indices of the true nulls' statistics, with the last analysis first."""
    return np.flatnonzero((np.array(scenario.drift) <= 0)[law.owner] & law.observable)[::-1]


class Mixture:
    """The importance sampling law of one scenario.

    It mixes plain trials with trials in which one true null's statistic is forced beyond a cut.
    `sharp_p` gives the sharp cut of each such statistic, as a p-value.
    """

    def __init__(
        self, law: NormalLaw, scenario: Scenario, sharp_p: Floats, adapted: bool = False
    ) -> None:
        self.scenario, self._means = scenario, law.means_at(scenario.drift)
        self._nulls = _true_nulls(law, scenario)
        self._corr, root = root_of(law, scenario.between)
        # Sobol points are best in their first coordinates, so the true nulls get those.
        order = np.concatenate([self._nulls, np.setdiff1d(range(law.size), self._nulls)])
        self._root = np.empty_like(root)
        self._root[order] = np.transpose(np.linalg.qr(root[order].T, mode="r"))

        plain, sharp, wide, wide_cut = _ADAPTED if adapted else _AS_PLANNED
        wide_p = np.full(len(self._nulls), min(wide_cut * law.design.alpha, 1.0))
        # Express the cuts for centred statistics, and drop a kind of cut that is never reached.
        self._cuts = -special.ndtri([sharp_p, wide_p]) - self._means[self._nulls]
        tails = special.ndtr(-self._cuts)
        totals = tails.sum(axis=1)
        usable = totals > 1e-9 * law.design.alpha
        parts = np.array([plain, *(usable * [sharp, wide])])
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
        # One uniform variate chooses both the component and the depth within its tail.
        component = np.searchsorted(self._starts, uniform, side="right") - 1
        depth = np.clip(
            (uniform - self._starts[component]) / self._chances[component], 1e-15, 1 - 1e-15
        )
        forced, z = self._forced[component], self._root @ normal
        # Move the forced statistic into its tail, and the others by their regression on it.
        shift = (
            -special.ndtri(depth * self._tails[component]) - z[forced, np.arange(len(component))]
        )
        z += self._corr[:, forced] * shift
        # The weight is the ratio of the true density to the mixture's density.
        beyond = np.count_nonzero(z[self._nulls] > self._cuts[..., None], axis=1)
        z += self._means[:, None]
        return z, 1 / (self._plain + self._density @ beyond)


class Sampler:
    """Runs a procedure on simulated trials of one design, and finds its type I errors.

    With `fine`, any adversary looks more closely for its best adaptations.
    """

    def __init__(self, guarded: GuardedProcedure, design: Design, fine: bool = False) -> None:
        adapting = self._adapting = guarded.adapting
        self.after = adapting.after if adapting else None
        self.unknowns = Unknowns(design, guarded.procedure.domain.negative_correlation, self.after)
        self.law = self.unknowns.law
        self.most_per_draw = max(_VALUES_PER_CALL // design.tested.size, 64)
        self._guarded, self.adversary = guarded, None
        if adapting and adapting.rule is None:
            self.adversary = Adversary(self.law, adapting, self._ever_rejected, fine)

    def rule(self, scenario: Scenario) -> Rule | None:
        """Return the rule that adapts a scenario's trials, if any does."""
        if self.adversary:
            return self.adversary.rule(scenario)
        return self._adapting.rule if self._adapting else None

    def _ever_rejected(self, z: Floats, mean: Floats, made: Adaptation) -> Bools:
        """Adapt planned trials, and return booleans (trial, hypothesis) for the rejections."""
        design = self.law.design
        p = np.where(design.tested, special.ndtr(-adapted_z(design, z, mean, made)), np.nan)
        return np.asarray(self._guarded.reject(design, p, made).any(axis=2))

    def _adapted_errors(self, batches: list[tuple[Scenario, Floats]], after: int) -> list[Bools]:
        """Adapt batches of Z statistics, each by its own rule, and decide them in one call."""
        law, sizes = self.law, [z.shape[1] for _, z in batches]
        z = [law.arranged(rows) for _, rows in batches]
        chosen = [
            chosen_by(cast(Rule, self.rule(scenario)), law.design, planned, after)
            for (scenario, _), planned in zip(batches, z, strict=True)
        ]
        keep, growth, p = map(
            np.concatenate, zip(*((c.keep, c.growth, c.p) for c in chosen), strict=True)
        )
        drifts = np.array([scenario.drift for scenario, _ in batches])
        mean = law.arranged(np.transpose(list(map(law.means_at, drifts)))).repeat(sizes, axis=0)
        rejected = self._ever_rejected(np.concatenate(z), mean, Adaptation(keep, growth, p=p))
        wrong = np.asarray((rejected & (drifts <= 0).repeat(sizes, axis=0)).any(axis=1))
        return np.split(wrong, np.cumsum(sizes)[:-1])

    def _errors(self, batches: Iterable[tuple[Scenario, Floats]]) -> Iterator[Bools]:
        """Yield, for each batch of p-values (statistic, trial), which trials reject a true null.

        If trials are adapted, the batches hold the planned Z statistics instead.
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
        """Decide several batches in one call, and yield the type I errors of each batch."""
        if self.after:
            yield from self._adapted_errors(batches, self.after)
            return
        design, joined = self.law.design, np.hstack([p for _, p in batches])
        rejected, start = self._guarded.reject(design, self.law.arranged(joined)), 0
        for scenario, p in batches:
            wrong = np.zeros(p.shape[1], bool)
            for i in np.flatnonzero(np.array(scenario.drift) <= 0):
                for column in rejected[start : start + len(wrong), i].T:
                    wrong |= column
            start += len(wrong)
            yield wrong

    def mixtures(self, scenarios: Sequence[Scenario]) -> list[Mixture]:
        """Return each scenario's sampling law.

        The sharp cuts are found by lowering one true null's p-value at a time until the procedure
        makes a type I error.
        """
        law, ladder = self.law, np.minimum(_LADDER * self.law.design.alpha, 1.0)

        if self.adversary:
            self.adversary.prepare(scenarios)

        def probes(scenario: Scenario) -> Floats:
            nulls, means = _true_nulls(law, scenario), law.means_at(scenario.drift)
            if self.after:
                # A rule reads the interim, so a true null's other statistics move along with it.
                slopes = np.where(law.owner[:, None] == law.owner, law.covariance, 0)[:, nulls]
                moves = -special.ndtri(np.minimum(ladder, 0.5)) - means[nulls, None]
                z = (means + _GATES_OPEN * (means > 0))[:, None, None] + slopes[..., None] * moves
                return np.asarray(z.reshape(law.size, -1))
            usual = special.ndtr(-means - _GATES_OPEN * (means > 0))
            p = np.tile(usual[:, None, None], (1, len(nulls), len(ladder)))
            p[nulls, np.arange(len(nulls))] = ladder
            return p.reshape(law.size, -1)

        mixtures = []
        for scenario, wrong in zip(
            scenarios, self._errors((s, probes(s)) for s in scenarios), strict=True
        ):
            wrong = wrong.reshape(-1, len(ladder))
            step_before = ladder[np.maximum(wrong.argmax(axis=1) - 1, 0)]
            # If no step brings an error, the bound is lower still, as at an early analysis.
            sharp_p = np.where(wrong.any(axis=1), step_before, ladder[-1])
            mixtures.append(Mixture(law, scenario, sharp_p, bool(self.after)))
        return mixtures

    def weighted_errors(self, draws: Iterable[tuple[Mixture, Floats, Floats]]) -> Iterator[Floats]:
        """Yield each draw's error indicators times their weights, whose mean estimates the FWER."""
        weights: list[Floats] = []

        def batches() -> Iterator[tuple[Scenario, Floats]]:
            for mixture, uniform, normal in draws:
                z, weight = mixture.draw(uniform, normal)
                weights.append(weight)
                yield (
                    mixture.scenario,
                    z if self.after else special.ndtr(np.negative(z, out=z), out=z),
                )

        for wrong in self._errors(batches()):
            yield weights.pop(0) * wrong


class Points:
    """Scrambled Sobol points, made once for a run, with all coordinates but the first normal."""

    def __init__(self, random: np.random.Generator) -> None:
        self._seeds = random.integers(2**32, size=_REPLICATES).tolist()
        self._first, self._normal = np.empty(0, np.int64), np.empty((0, 0))

    def take(self, dimensions: int, start: int, stop: int) -> tuple[np.ndarray, Floats]:
        """Return points `start` to `stop`: the first coordinate as integers, the rest as normals.

        Consecutive points belong to different replicates, in rotation.
        """
        if dimensions > len(self._normal) or stop > len(self._first):
            count = max(stop, len(self._first)) / _REPLICATES
            size, power = max(dimensions, len(self._normal)) + 1, math.ceil(math.log2(count))
            sets = [qmc.Sobol(size, bits=_BITS, seed=s).random_base2(power) for s in self._seeds]
            cube = np.ascontiguousarray(np.transpose(sets)).reshape(size, -1)
            self._first = (cube[0] * 2**_BITS).astype(np.int64)
            self._normal = special.ndtri(cube[1:] + 2.0 ** -(_BITS + 1))
        return self._first[start:stop], self._normal[:dimensions, start:stop]


class FwerEstimate:
    """A running estimate of one scenario's FWER from Sobol points.

    Its standard error is approximate, so it is used to screen scenarios and never to fail a
    procedure. `key` seeds the randomisation of the points.
    """

    def __init__(self, mixture: Mixture, key: int) -> None:
        self.mixture, self.key, self.trials = mixture, key, 0
        self._sums, self._squares = np.zeros(_REPLICATES), 0.0
        self.fwer = self.error = 0.0

    def add(self, values: Floats) -> None:
        """Add weighted errors, and update the estimate and its standard error."""
        self._sums += values.reshape(-1, _REPLICATES).sum(axis=0)
        self._squares += float(values @ values)
        self.trials += len(values)
        self.fwer = float(self._sums.sum()) / self.trials
        spread = float(self._sums.std(ddof=1)) * math.sqrt(_REPLICATES) / self.trials
        self.error = max(spread, self.fwer / self.trials)  # replicates can agree by chance

    @property
    def deviation(self) -> float:
        """The standard deviation of one independent trial's value."""
        return math.sqrt(max(self._squares / self.trials - self.fwer**2, 0.0))

    @property
    def limit(self) -> float:
        """An approximate upper 99% confidence limit."""
        return self.fwer + _T_99 * self.error


def add_trials(
    sampler: Sampler, points: Points, estimates: Sequence[FwerEstimate], trials: int
) -> None:
    """Simulate until each estimate has `trials` trials, which must be a power of 2.

    Estimates with equal keys use the same points, so their differences have little noise.
    """
    size, step = sampler.law.size, sampler.most_per_draw // _REPLICATES * _REPLICATES
    pieces = [
        (estimate, start, min(start + step, trials))
        for estimate in estimates
        for start in range(estimate.trials, trials, step)
    ]

    def draws() -> Iterator[tuple[Mixture, Floats, Floats]]:
        points.take(size, 0, trials)
        for estimate, start, stop in pieces:
            # A digital shift and reflections make other points, as evenly spread, at no cost.
            random = np.random.default_rng(estimate.key)
            first, normal = points.take(size, start, stop)
            uniform = ((first ^ random.integers(2**_BITS)) + 0.5) / 2**_BITS
            yield estimate.mixture, uniform, normal * (2.0 * random.integers(2, size=(size, 1)) - 1)

    for (estimate, _, _), values in zip(pieces, sampler.weighted_errors(draws()), strict=True):
        estimate.add(values)


class Evidence:
    """The weighted errors of independent trials, with an exact lower limit for their mean."""

    def __init__(self) -> None:
        self._values, self._counts = np.empty(0), np.empty(0)

    def add(self, values: Floats) -> None:
        distinct, counts = np.unique(values, return_counts=True)
        self._values = np.append(self._values, distinct)
        self._counts = np.append(self._counts, counts)

    @property
    def trials(self) -> int:
        return int(self._counts.sum())

    @property
    def mean(self) -> float:
        return float(self._values @ self._counts) / self.trials

    @property
    def deviation(self) -> float:
        return math.sqrt(float((self._values - self.mean) ** 2 @ self._counts) / self.trials)

    def lower_limit(self, risk: float) -> float:
        """Return a limit that is ever above the true mean with probability at most `risk`.

        At the true mean m, the product of 1 + s (x/m - 1) over the trials is a martingale that
        starts at 1 and is never negative, for any stake s in (0, 1), and so is its average over
        stakes. By Ville's inequality it ever reaches 1/risk with probability at most `risk`.
        It falls as m rises. So the limit holds in finite samples, however often it is looked at.
        """

        def surplus(mean: float) -> float:
            logs = np.log1p(_STAKES[:, None] * (self._values / mean - 1)) @ self._counts
            return float(special.logsumexp(logs)) + math.log(risk / len(_STAKES))

        least = 1e-6 * self.mean
        if least == 0 or surplus(least) <= 0:
            return 0.0
        return float(optimize.brentq(surplus, least, self.mean, xtol=1e-3 * least))
