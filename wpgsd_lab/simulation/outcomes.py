"""How simulated trials end, and the resulting estimates of power with their standard errors.

`Decider` turns statistics into `Outcomes`, `OutcomeCounts` counts the outcomes, and `estimates`
turns the counts into means and standard errors. Outcomes are packed as bits, with 64 trials in each
word of the last axis, so that one operation decides or counts 64 trials.

Trials come in independent replicates of equal size, which form the last axis of every count.
Standard errors come from the spread between replicates, which is valid for Sobol points as well as
for random points.
"""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import special

from wpgsd_lab.design.design import Design, for_simulation
from wpgsd_lab.errors import InputError
from wpgsd_lab.inference.adaptation import Adaptation
from wpgsd_lab.inference.analysis import bound_array, reject
from wpgsd_lab.inference.futility_bounds import FutilityBounds
from wpgsd_lab.inference.procedure_calls import Reject, rejections
from wpgsd_lab.inference.results import BY_HYPOTHESIS, Variables
from wpgsd_lab.numeric.arrays import Bools, Floats, Ints
from wpgsd_lab.numeric.closure import decide
from wpgsd_lab.simulation.expected_sizes import SizeAmong

Bits: TypeAlias = NDArray[np.uint64]
WORD = 64
Success: TypeAlias = Callable[[Mapping[str, Bools]], Any]
ByReplicate: TypeAlias = dict[str, Floats]

_DIMENSIONS = {  # the others are by analysis
    "power": BY_HYPOTHESIS,
    "stop_futility": BY_HYPOTHESIS,
    "expected_analysis": ("hypothesis",),
    "expected_events": ("hypothesis",),
    "expected_duration": (),
    "expected_patients": (),
    "expected_total_events": (),
    "expected_growth": (),
    "kept": ("hypothesis",),
}
_DIFFERENCE = "_difference"
_NOT_CHANCES = tuple(name for name in _DIMENSIONS if name.startswith("expected_"))


def pack(flags: Bools) -> Bits:
    """Pack booleans into 64-bit words along the last axis, padding with False."""
    packed = np.zeros((*flags.shape[:-1], 8 * -(-flags.shape[-1] // WORD)), np.uint8)
    packed[..., : -(-flags.shape[-1] // 8)] = np.packbits(np.ascontiguousarray(flags), axis=-1)
    return packed.view(np.uint64)


def unpack(bits: Bits, trials: int) -> Bools:
    """Return the first `trials` booleans from the words that `pack` made."""
    return np.unpackbits(np.ascontiguousarray(bits).view(np.uint8), -1, trials).view(bool)


class Outcomes(NamedTuple):
    """The rejections and futility stops by each analysis, as bits (hypothesis, analysis, word)."""

    rejected: Bits
    stopped: Bits | None  # for futility; None if it is not obeyed
    trials: int
    adaptation: Adaptation | None = None


def _dropped(adaptation: Adaptation, analyses: int, since: int) -> Bits:
    """Return bits (hypothesis, analysis, word), set from analysis `since` on after a drop."""
    dropped = np.repeat(pack(~adaptation.keep.T)[:, None], analyses, axis=1)
    dropped[:, :since] = 0
    return dropped


def last_tests(design: Design) -> Ints:
    """Return the last analysis, from 0, that each hypothesis can reach."""
    last = np.array([at[-1] for at in design.state.planned.tested_at])
    for i, held in design.observed.stopped_after.items():
        last[i] = min(last[i], held - 1)
    return last


@dataclass(frozen=True, eq=False)
class Decider:
    """Applies a testing procedure, and any futility bounds, to simulated trials.

    If `procedure` is None, the design's method is used.
    """

    design: Design
    procedure: Reject | None = None
    futility: FutilityBounds | None = None

    @functools.cached_property
    def table(self) -> tuple[Floats, Bools] | None:
        """Every intersection's bounds and members; None if a function or the shortcut decides."""
        return None if self.procedure else bound_array(self.design, len(self.design.analyses), None)

    @functools.cached_property
    def _open_design(self) -> Design:
        """The design with p-values allowed at future analyses, on their projected counts."""
        return for_simulation(self.design)

    def of_z(
        self, z: Floats, adaptation: Adaptation | None = None, futility_z: Floats | None = None
    ) -> Outcomes:
        """Decide trials from their statistics (trial, hypothesis, analysis), as `of_p` does."""
        return self.of_p(special.ndtr(-z), adaptation, futility_z)

    def of_p(
        self, p: Floats, adaptation: Adaptation | None = None, futility_z: Floats | None = None
    ) -> Outcomes:
        """Decide trials from their p-values, ignoring any that no test or futility bound uses.

        Under a rule, the procedure may ask for the `adaptation`, and each trial may have futility
        bounds of its own in `futility_z`.
        """
        design, supplied = self.design, {"adaptation": adaptation} if adaptation else {}
        planned = np.where(
            design.tested, np.where(design.stopped | design.state.void, 1.0, p), np.nan
        )

        def rejected_if(stopped: Bits | None) -> Bits:
            seen = planned
            if stopped is not None:
                seen = planned.copy(order="K")
                called_off = unpack(stopped[:, :-1], len(p)).transpose(2, 0, 1)
                np.copyto(seen[:, :, 1:], 1.0, where=called_off & design.tested[:, 1:])
            if self.table:
                answer = decide(seen, *self.table, design.looks_back)
            else:
                answer = rejections(self.procedure or reject, self._open_design, seen, **supplied)
            return pack(answer.transpose(1, 2, 0))

        def at_most(i: int, k: int, z: float) -> Bits:
            return pack(
                p[:, i, k] >= special.ndtr(-(z if futility_z is None else futility_z[:, i, k]))
            )

        return self.monitored(rejected_if, at_most, len(p), adaptation)

    def monitored(
        self,
        rejected_if: Callable[[Bits | None], Bits],
        at_most: Callable[[int, int, float], Bits],
        trials: int,
        adaptation: Adaptation | None = None,
    ) -> Outcomes:
        """Follow trials from analysis to analysis, testing first and then looking at futility.

        `rejected_if(stopped)` gives the rejections when a hypothesis has p-values of 1 after it
        stops. `at_most(i, k, z)` gives the trials in which a statistic is at most z. A
        hypothesis that was dropped is not futile afterwards, and so stops no other.
        """
        rejected = rejected_if(None)
        if self.futility is None:
            return Outcomes(rejected, None, trials, adaptation)
        stopped, last = np.zeros_like(rejected), last_tests(self.design)
        bounded, gone = self.futility.z > -np.inf, np.zeros_like(rejected)
        if adaptation:
            gone = _dropped(adaptation, rejected.shape[1], adaptation.after)
        for k in np.flatnonzero(bounded.any(axis=0)).tolist():
            going_on = ~(rejected[:, k] | stopped[:, k] | gone[:, k])
            for i in np.flatnonzero(bounded[:, k]).tolist():
                futile = going_on[i] & at_most(i, k, self.futility.z[i, k])
                for j in np.flatnonzero(self.futility.stops[i, k]):
                    if j == i or k < last[j]:
                        stopped[j, k:] |= futile & going_on[j]
            if k < last.max():
                rejected = rejected_if(stopped)
        return Outcomes(rejected, stopped, trials, adaptation)


@dataclass(frozen=True, eq=False)
class OutcomeCounts:
    """Counts the outcomes of a design's simulated trials, for the variables of `power`.

    `true_nulls` marks the true hypotheses; if it is None, `fwer` is not counted. `success` is a
    user's rule, as for `power`. `scale` multiplies the design's counts in `expected_events`.
    Each of `sizes` goes by analysis, and is counted at the analysis that ends the trial, which is
    the first by which every hypothesis is decided. Under a rule, `sizes_among` takes its place.
    """

    design: Design
    true_nulls: Bools | None = None
    success: Success | None = None
    scale: float = 1.0
    sizes: Mapping[str, Floats] = field(default_factory=dict)
    sizes_among: Mapping[str, SizeAmong] = field(default_factory=dict)

    def totals(self, outcomes: Outcomes, replicates: int = 1) -> ByReplicate:
        """Return each variable's sum over the trials of each replicate.

        The trials must be ordered by replicate. If there are several replicates, each must fill a
        whole number of words.
        """

        def count(bits: Bits) -> Floats:
            by_replicate = np.bitwise_count(bits).reshape(*bits.shape[:-1], replicates, -1)
            return np.asarray(by_replicate.sum(axis=-1, dtype=np.uint32), float)

        rejected, stopped = outcomes.rejected, outcomes.stopped
        totals = {
            "power": count(rejected),
            "power_any": count(np.bitwise_or.reduce(rejected)),
            "power_all": count(np.bitwise_and.reduce(rejected)),
        }
        if self.success:
            totals["power_success"] = count(self._successes(self.success, outcomes))
        totals["expected_rejections"] = totals["power"].sum(axis=0)
        if self.true_nulls is not None:
            totals["fwer"] = count(np.bitwise_or.reduce(rejected[self.true_nulls]))

        design, per_replicate = self.design, outcomes.trials / replicates
        decided = rejected if stopped is None else rejected | stopped
        may_go_on = np.arange(rejected.shape[1]) < last_tests(design)[:, None]
        if made := outcomes.adaptation:
            decided = decided | _dropped(made, rejected.shape[1], made.after - 1)
            by_trial = self._under_a_rule(outcomes, made, decided, may_go_on)
            for name, values in by_trial.items():
                totals[name] = values.reshape(*values.shape[:-1], replicates, -1).sum(-1, float)
        elif design.state.counts:
            ended = totals["power"] if stopped is None else count(decided)
            going_on = (per_replicate - ended) * may_go_on[..., None]
            counts = self.scale * design.own_counts[..., None]
            later = ((counts[:, 1:] - counts[:, :-1]) * going_on[:, :-1]).sum(axis=1)
            totals["expected_events"] = per_replicate * counts[:, 0] + later
        if design.plan.futility or self.sizes or made:
            over = [
                count(np.bitwise_and.reduce(decided[at, k]))
                if at.any()
                else np.full(replicates, per_replicate)
                for k, at in enumerate(may_go_on.T)
            ]
            ending = np.diff(over, axis=0, prepend=0.0)
            if design.plan.futility:
                futile = np.zeros_like(totals["power"]) if stopped is None else count(stopped)
                totals["stop_futility"] = np.diff(futile, axis=1, prepend=0.0)
            if design.plan.futility or made:
                totals["stop_trial"] = ending
            totals |= {name: size @ ending for name, size in self.sizes.items()}
        return totals

    def _under_a_rule(
        self, outcomes: Outcomes, made: Adaptation, decided: Bits, may_go_on: Bools
    ) -> dict[str, NDArray[Any]]:
        """Return who is kept, the growth and the sizes, with each trial along the last axis."""
        after, counts = made.after, self.scale * self.design.own_counts
        # By (hypothesis, analysis, trial): whether it gets the data up to the next analysis.
        going_on = (~unpack(decided, outcomes.trials) & may_go_on[..., None])[:, :-1]
        factor = np.where(np.arange(1, counts.shape[1])[:, None] >= after, made.growth, 1.0)
        kept = made.keep.T & may_go_on[:, after - 1, None]
        if outcomes.stopped is not None:
            kept &= ~unpack(outcomes.stopped[:, after - 1], outcomes.trials)
        added = np.einsum("ik,ikt->it", np.diff(counts), going_on * factor)
        by_trial = {
            "kept": kept,
            "expected_growth": made.growth,
            "expected_events": counts[:, :1] + added,
        }
        if self.sizes_among:
            # As without a rule, whoever is not dropped gets data until the whole trial ends.
            codes = np.packbits(np.ascontiguousarray(made.keep), axis=1)
            _, first, which = np.unique(
                codes.view(f"V{codes.shape[1]}").ravel(), return_index=True, return_inverse=True
            )
            choices = [tuple(np.flatnonzero(made.keep[t]).tolist()) for t in first]
            runs = going_on.any(axis=0)
            for name, size in self.sizes_among.items():
                whole = size(tuple(range(len(counts))))
                steps = np.diff([size(among) if among else whole for among in choices])
                steps[:, : after - 1] = np.diff(whole)[: after - 1]
                by_trial[name] = whole[0] + np.where(runs, steps[which].T * factor, 0.0).sum(axis=0)
        return by_trial

    def _successes(self, rule: Success, outcomes: Outcomes) -> Bits:
        """Apply a user's success rule, check its answer, and return it as bits (analysis, word)."""
        rejected = unpack(outcomes.rejected, outcomes.trials).transpose(0, 2, 1)
        answer = np.asarray(rule(dict(zip(self.design.hypotheses, rejected, strict=True))))
        if answer.dtype != bool or answer.shape != rejected[0].shape:
            raise InputError(
                f"success returned {answer.dtype} of shape {answer.shape}. It must return booleans "
                '(trial, analysis), as lambda r: r["H1"] & (r["H2"] | r["H3"]) does.'
            )
        return pack(answer.T)


def _with_expected_analysis(means: ByReplicate) -> ByReplicate:
    """Add the mean analysis of rejection, among the trials that reject each hypothesis.

    This mean is a ratio of two means, so each replicate gets a linearised value (the delta method).
    """
    power = means["power"]
    ever = power[:, -1]
    weighted = power.shape[1] * ever - power[:, :-1].sum(axis=1)  # summation by parts
    chance = ever.sum(axis=1, keepdims=True)
    chance[chance == 0] = np.nan
    mean = weighted.sum(axis=1, keepdims=True) / chance
    return means | {"expected_analysis": mean + (weighted - mean * ever) * ever.shape[1] / chance}


def estimates(means: ByReplicate, against: ByReplicate | None = None) -> Variables:
    """Return each variable and its standard error, from its mean in each of several replicates.

    `against` holds the means of a second procedure on the same trials. If it is given, the paired
    differences are returned too.
    """
    means = _with_expected_analysis(means)
    if against is not None:
        against = _with_expected_analysis(against)
        means |= {name + _DIFFERENCE: means[name] - against[name] for name in against}
    replicates = means["power"].shape[-1]
    stacked = np.concatenate([values.reshape(-1, replicates) for values in means.values()])
    mean, error = stacked.mean(axis=1), stacked.std(axis=1, ddof=1) / np.sqrt(replicates)
    variables: Variables = {}
    start = 0
    for name, values in means.items():
        dims = _DIMENSIONS.get(name.removesuffix(_DIFFERENCE), ("analysis",))
        rows = slice(start, start + values.size // replicates)
        variables[name] = dims, mean[rows].reshape(values.shape[:-1])
        variables[f"{name}_se"] = dims, error[rows].reshape(values.shape[:-1])
        start = rows.stop
    return variables


def worst_error(variables: Variables) -> float:
    """Return the largest standard error among the estimates that must meet the precision target."""
    errors = [
        values.ravel()
        for name, (_, values) in variables.items()
        if name.endswith("_se") and not name.startswith(_NOT_CHANCES)
    ]
    # A mean over rare rejections could take millions of trials more.
    common = variables["power"][1][:, -1] >= 0.5
    return float(np.concatenate([*errors, variables["expected_analysis_se"][1][common]]).max())
