"""How simulated trials end, and the estimates of power that follow, with their standard errors.

Trials are packed 64 to a word on the last axis, so that one operation decides or counts 64.

Trials come in independent replicates of one size. An array's last axis runs over those, and a
standard error is that of the mean over them, which holds for Sobol points and for random ones.
"""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import special

from wpgsd_lab.design.design import Design, for_simulation
from wpgsd_lab.errors import InputError
from wpgsd_lab.inference.analysis import bound_array, reject
from wpgsd_lab.inference.futility_bounds import FutilityBounds
from wpgsd_lab.inference.procedure_calls import Reject, rejections
from wpgsd_lab.inference.results import BY_HYPOTHESIS, Variables
from wpgsd_lab.numeric.arrays import Bools, Floats, Ints
from wpgsd_lab.numeric.closure import decide

Bits: TypeAlias = NDArray[np.uint64]
WORD = 64


def pack(flags: Bools) -> Bits:
    """Pack the last axis, with False beyond its end."""
    packed = np.zeros((*flags.shape[:-1], 8 * -(-flags.shape[-1] // WORD)), np.uint8)
    packed[..., : -(-flags.shape[-1] // 8)] = np.packbits(np.ascontiguousarray(flags), axis=-1)
    return packed.view(np.uint64)


def unpack(bits: Bits, trials: int) -> Bools:
    """Undo `pack`."""
    return np.unpackbits(np.ascontiguousarray(bits).view(np.uint8), -1, trials).view(bool)


class Outcomes(NamedTuple):
    """What has happened by each analysis, as (hypothesis, analysis, word)."""

    rejected: Bits
    stopped: Bits | None  # for futility; None if it is not obeyed
    trials: int


def last_tests(design: Design) -> Ints:
    """Return the last analysis, from 0, that each hypothesis can reach."""
    last = np.array([at[-1] for at in design.state.planned.tested_at])
    for i, held in design.observed.stopped_after.items():
        last[i] = min(last[i], held - 1)
    return last


@dataclass(frozen=True, eq=False)
class Decider:
    """Runs trials through a procedure, by default the design's own, and any futility bounds."""

    design: Design
    procedure: Reject | None = None
    futility: FutilityBounds | None = None

    @functools.cached_property
    def table(self) -> tuple[Floats, Bools] | None:
        """The bounds and members of every intersection, if those are what decides."""
        return None if self.procedure else bound_array(self.design, len(self.design.analyses), None)

    @functools.cached_property
    def _open_design(self) -> Design:
        return for_simulation(self.design)

    def of_z(self, z: Floats) -> Outcomes:
        """Decide trials from their statistics (trial, hypothesis, analysis)."""
        return self.of_p(special.ndtr(-z))

    def of_p(self, p: Floats) -> Outcomes:
        """Decide trials from p-values. Those that no test or futility bound uses are ignored."""
        design = self.design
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
                answer = decide(seen, *self.table, design.look_back)
            else:
                answer = rejections(self.procedure or reject, self._open_design, seen)
            return pack(answer.transpose(1, 2, 0))

        def at_most(i: int, k: int, z: float) -> Bits:
            return pack(p[:, i, k] >= special.ndtr(-z))

        return self.monitored(rejected_if, at_most, len(p))

    def monitored(
        self,
        rejected_if: Callable[[Bits | None], Bits],
        at_most: Callable[[int, int, float], Bits],
        trials: int,
    ) -> Outcomes:
        """Follow trials from analysis to analysis, testing first and then looking at futility.

        `rejected_if(stopped)` gives the rejections when a hypothesis has p-values of 1 after it
        stops. `at_most(i, k, z)` gives the trials in which a statistic is at most z.
        """
        rejected = rejected_if(None)
        if self.futility is None:
            return Outcomes(rejected, None, trials)
        stopped, last = np.zeros_like(rejected), last_tests(self.design)
        bounded = self.futility.z > -np.inf
        for k in np.flatnonzero(bounded.any(axis=0)).tolist():
            going_on = ~(rejected[:, k] | stopped[:, k])
            for i in np.flatnonzero(bounded[:, k]).tolist():
                futile = going_on[i] & at_most(i, k, self.futility.z[i, k])
                for j in np.flatnonzero(self.futility.stops[i, k]):
                    if j == i or k < last[j]:
                        stopped[j, k:] |= futile & going_on[j]
            if k < last.max():
                rejected = rejected_if(stopped)
        return Outcomes(rejected, stopped, trials)


Success: TypeAlias = Callable[[Mapping[str, Bools]], Any]
ByReplicate: TypeAlias = dict[str, Floats]

_DIMENSIONS = {  # the others are by analysis
    "power": BY_HYPOTHESIS,
    "stop_futility": BY_HYPOTHESIS,
    "expected_analysis": ("hypothesis",),
    "expected_events": ("hypothesis",),
}
_DIFFERENCE = "_difference"


@dataclass(frozen=True, eq=False)
class OutcomeCounts:
    """What to count of a design's trials.

    Attributes
    ----------
    true_nulls
        Booleans by hypothesis, or None if they are not known. Then there is no `fwer`.
    success
        A user's rule, as for `power`.
    scale
        A factor on the design's counts.
    """

    design: Design
    true_nulls: Bools | None = None
    success: Success | None = None
    scale: float = 1.0

    def totals(self, outcomes: Outcomes, replicates: int = 1) -> ByReplicate:
        """Return each variable's sum over the trials of each replicate.

        Replicates follow each other. If there are several, each must fill whole words.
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

        design, each = self.design, outcomes.trials / replicates
        decided = rejected if stopped is None else rejected | stopped
        may_go_on = np.arange(rejected.shape[1]) < last_tests(design)[:, None]
        if design.state.counts:
            ended = totals["power"] if stopped is None else count(decided)
            going_on = (each - ended) * may_go_on[..., None]
            counts = self.scale * design.information[..., None]
            later = ((counts[:, 1:] - counts[:, :-1]) * going_on[:, :-1]).sum(axis=1)
            totals["expected_events"] = each * counts[:, 0] + later
        if design.plan.futility:
            futile = np.zeros_like(totals["power"]) if stopped is None else count(stopped)
            totals["stop_futility"] = np.diff(futile, axis=1, prepend=0.0)
            over = [
                count(np.bitwise_and.reduce(decided[at, k]))
                if at.any()
                else np.full(replicates, each)
                for k, at in enumerate(may_go_on.T)
            ]
            totals["stop_trial"] = np.diff(over, axis=0, prepend=0.0)
        return totals

    def _successes(self, rule: Success, outcomes: Outcomes) -> Bits:
        rejected = unpack(outcomes.rejected, outcomes.trials).transpose(0, 2, 1)
        answer = np.asarray(rule(dict(zip(self.design.hypotheses, rejected, strict=True))))
        if answer.dtype != bool or answer.shape != rejected[0].shape:
            raise InputError(
                f"success returned {answer.dtype} of shape {answer.shape}. It must return booleans "
                '(trial, analysis), as lambda r: r["H1"] & (r["H2"] | r["H3"]) does.'
            )
        return pack(answer.T)


def _with_expected_analysis(means: ByReplicate) -> ByReplicate:
    """Add the mean analysis of rejection among trials that reject.

    It is a ratio, so each replicate gets its linearised value (the delta method).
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

    `against` holds those of another procedure on the same trials, and adds the differences.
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
    """Return the largest standard error among those that a simulation has a target for."""
    errors = [
        values.ravel()
        for name, (_, values) in variables.items()
        if name.endswith("_se") and not name.startswith(("expected_events", "expected_analysis"))
    ]
    # A mean over rare rejections could take millions of trials more.
    common = variables["power"][1][:, -1] >= 0.5
    return float(np.concatenate([*errors, variables["expected_analysis_se"][1][common]]).max())
