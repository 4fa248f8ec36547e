"""The planned information: the data that each analysis will have, and what each analysis tests."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import sympy

from wpgsd_lab.design import timing
from wpgsd_lab.design.correlation_matrix import Matrix, checked_matrix, read_matrix
from wpgsd_lab.design.counts import (
    CountLists,
    are_numbers,
    by_label,
    check_counts,
    complete_counts,
    exact_counts,
    pair_label,
)
from wpgsd_lab.design.observations import Counted, read_counted
from wpgsd_lab.design.observed_cells import counts_of_totals
from wpgsd_lab.design.stated_effects import StatedEffects, read_stated_effects
from wpgsd_lab.design.survival.timeline import SurvivalPlan, read_survival_plan
from wpgsd_lab.design.timing import TimeRule
from wpgsd_lab.design.trial import Trial, read_trial
from wpgsd_lab.errors import AssumptionWarning, InputError
from wpgsd_lab.exact import labels
from wpgsd_lab.warning_log import caution, pass_on


@dataclass(frozen=True, eq=False)
class PlannedInformation:
    """The planned data. Hypotheses and analyses go by position, from 0.

    Attributes
    ----------
    analyses, analysis_names
        The number of analyses, and their names if the design gives any.
    tested_at
        For each hypothesis, the analyses that test it.
    blocks
        The groups of hypotheses whose correlation is known.
    trial
        The description that the counts follow from, if there is one.
    counts, matrix
        The source of the correlation. A design has one of the two, or with a single analysis
        may have neither.
    typed
        The counts that are stated beside a trial, for the hypotheses that have no events in it.
    stated
        The effects and margins, which give the variances of rates and means.
    time_rules, one_time_rule
        Each hypothesis's rule for its spending times, and whether one was stated for all.
    survival
        The model that gives the trial its events, if there is one.
    """

    hypotheses: tuple[str, ...]
    analyses: int
    analysis_names: tuple[str, ...] | None
    tested_at: tuple[tuple[int, ...], ...]
    blocks: tuple[tuple[int, ...], ...]
    trial: Trial | None
    counts: CountLists
    matrix: Matrix | None
    typed: CountLists
    stated: StatedEffects
    time_rules: tuple[TimeRule, ...]
    one_time_rule: bool
    survival: SurvivalPlan | None

    def keys(self) -> dict[str, Any]:
        """Return the design keys of this information, with exact values and None for defaults."""
        names = self.hypotheses
        skipping = zip(names, self.tested_at, strict=True)
        stated_rules = [timing.rule_as_key(rule, names) for rule in self.time_rules]
        rules = {h: rule for h, rule in zip(names, stated_rules, strict=True) if rule}
        several_endpoints = self.trial and len(self.trial.endpoints) > 1
        grouped = len(self.blocks) > 1 or several_endpoints or self.typed
        keys = {
            "analyses": self.analysis_names,
            "blocks": [[names[i] for i in block] for block in self.blocks] if grouped else None,
            "spending_time": next(iter(rules.values()), None) if self.one_time_rule else rules,
            "tested_at": {h: [k + 1 for k in at] for h, at in skipping if len(at) < self.analyses},
            "counts": by_label(self.typed if self.trial else self.counts, names),
            "correlation": self.matrix,
            "trial": self.trial.keys() if self.trial else None,
        }
        if self.survival:
            keys |= self.survival.keys()
        return {key: value or None for key, value in keys.items()} | self.stated.keys(names)


def read_information(
    keys: Mapping[str, Any], names: tuple[str, ...], symbols: Sequence[str]
) -> PlannedInformation:
    """Read and check the keys of the section "information"."""
    if "counts" in keys and "correlation" in keys:
        raise InputError("The design has both counts and correlation. Keep one of them.")
    stated = exact_counts(keys.get("counts", {}), names, "counts", symbols)
    counted = [names[i] for i, j in stated if i == j]
    survival = read_survival_plan(keys, names, symbols, counted) if "survival" in keys else None
    trial: Trial | None
    if survival:
        trial, counts = survival.trial, _counts_beside_model(survival, stated)
    else:
        trial, counts = _trial_and_counts(keys, names, symbols, stated)
    matrix = read_matrix(keys["correlation"], len(names)) if "correlation" in keys else None
    if matrix:
        analyses = len(matrix) // len(names)
    elif trial or "counts" in keys:
        analyses = max(map(len, counts.values()), default=0)
    else:
        analyses = _analyses_without_counts(keys)
    tested_at = timing.read_tested_at(keys.get("tested_at", {}), names, analyses)
    typed = _beside(trial, stated) if trial else {}
    blocks = _read_blocks(keys.get("blocks", _default_blocks(trial, typed, names)), names)
    if matrix:
        matrix = checked_matrix(matrix, names, tested_at, blocks)
    elif counts:
        counts = complete_counts(counts, names, tested_at, analyses)
        record = read_counted(keys["counted"]) if "counted" in keys else None
        check_counts(counts, names, tested_at, blocks, overlaps=shares_plain_events(trial, record))
    times = keys.get("spending_time")
    time_rules = timing.read_spending_time(times, names, tested_at, analyses, symbols)
    if "calendar" in time_rules and survival is None:
        raise InputError(
            'spending_time is "calendar", and only survival gives the analyses their dates. '
            "Without it, give the times as a list of fractions of the trial's duration."
        )
    effects = read_stated_effects(keys, names, tested_at, analyses, symbols)
    if survival:
        _check_modelled_effects(survival, effects)
    return PlannedInformation(
        names,
        analyses,
        timing.read_analysis_names(keys["analyses"], analyses) if "analyses" in keys else None,
        tested_at,
        blocks,
        trial,
        counts,
        matrix,
        typed,
        effects,
        time_rules,
        not isinstance(times, Mapping),
        survival,
    )


def shares_plain_events(trial: Trial | None, counted: Counted | None) -> bool:
    """Return True if shared counts are common events, not adjusted for the arms' sizes."""
    if trial and trial.uses_sizes:
        return False
    return not (counted and counted.allocation)


def _analyses_without_counts(keys: Mapping[str, Any]) -> int:
    """Return 1, the number of analyses without counts, or raise if other keys imply more."""
    times = keys.get("spending_time", [])
    lists = [keys.get("analyses", []), keys.get("cumulative_alpha", [])]
    lists += times.values() if isinstance(times, Mapping) else [times]
    later = any(k > 1 for at in keys.get("tested_at", {}).values() for k in at)
    if later or max(map(len, lists)) > 1:
        raise InputError(
            "A design with several analyses needs counts (or trial, or a correlation matrix)."
        )
    return 1


def _beside(trial: Trial, stated: CountLists) -> CountLists:
    """Return the stated counts that the trial's events do not give."""
    return {pair: row for pair, row in stated.items() if not all(map(trial.has_events, pair))}


def counts_of_trial(trial: Trial, stated: CountLists) -> CountLists:
    """Return the counts of the trial's events, with the `stated` ones of the other hypotheses.

    If the trial describes those hypotheses, their shared counts are derived from the description.
    """
    counts, typed = trial.counts(), _beside(trial, stated)
    if any(i != j and not trial.has_events(i) for i, j in trial.pairs):
        if not are_numbers(typed):
            raise InputError(
                "The counts beside the trial hold a symbol, so their shared counts cannot be "
                "derived. Give them by arm, in the trial's events."
            )
        derived = counts_of_totals(trial, typed, {}, [timing.MOST_ANALYSES] * len(trial.hypotheses))
        pass_on(map(AssumptionWarning, derived.cautions))
        typed = derived.counts
    return dict(sorted((counts | typed).items(), key=lambda item: (len(set(item[0])), item[0])))


def _counts_beside_model(survival: SurvivalPlan, stated: CountLists) -> CountLists:
    """Return the model's expected counts, with the `stated` ones of the other hypotheses."""
    trial, analyses = survival.trial, len(survival.model.analyses)
    if twice := stated.keys() - _beside(trial, stated).keys():
        pair = min(twice)
        source = "survival" if all(map(survival.covers, pair)) else "the trial's events"
        raise InputError(
            f"The design has both {source} and counts for {pair_label(pair, trial.hypotheses)}. "
            "Keep one of them."
        )
    counts = counts_of_trial(trial, stated)
    for pair, row in counts.items():
        if len(row) > analyses:
            raise InputError(
                f"{pair_label(pair, trial.hypotheses)} has counts for {len(row)} analyses, and "
                f"survival.analyses times only {analyses}. Give it a rule for each analysis."
            )
    return counts


def _check_modelled_effects(survival: SurvivalPlan, stated: StatedEffects) -> None:
    """Raise an InputError if a hypothesis that counts the model's events has rates or means."""
    for i, effect in stated.effects.items():
        if survival.covers(i) and effect.scale not in ("hazard_ratio", "drift"):
            name = survival.trial.hypotheses[i]
            raise InputError(
                f"effects.{name} is a {effect.scale.replace('_', ' ')}, but survival gives {name} "
                "its events. Give its patients in counts, and its comparison another endpoint."
            )


def _default_blocks(
    trial: Trial | None, typed: CountLists, names: Sequence[str]
) -> list[list[str]]:
    """Return one block of all hypotheses, or with a trial a block for each endpoint.

    Hypotheses that the trial does not describe are in one block if shared counts link them.
    """
    if trial is None:
        return [list(names)]
    block_of = {i: [name] for i, name in enumerate(names) if i not in trial.by_position}
    for i, j in typed:
        if i in block_of and j in block_of and block_of[i] is not block_of[j]:
            joined = block_of[i] + block_of[j]
            block_of |= {names.index(name): joined for name in joined}
    others = {tuple(block): block for block in block_of.values()}
    return [*trial.endpoints.values(), *others.values()]


def _trial_and_counts(
    keys: Mapping[str, Any], names: Sequence[str], symbols: Sequence[str], stated: CountLists
) -> tuple[Trial | None, CountLists]:
    """Return the design's trial, if it can be used, and the planned counts.

    If the design also has a correlation matrix, or counts of single hypotheses that contradict the
    trial, then the trial is set aside with a warning. If only shared counts differ, the counts
    derived from the trial are used, also with a warning.
    """
    if "trial" not in keys:
        return None, stated
    if "correlation" in keys:
        reason = "The design has a correlation matrix beside its trial."
    elif "counts" not in keys:
        trial = read_trial(keys["trial"], names, symbols)
        return trial, trial.counts()
    else:
        counted = [names[i] for i, j in stated if i == j]
        try:
            trial = read_trial(keys["trial"], names, symbols, counted)
            if len(counted) == len(names) and "blocks" not in keys:
                _require_linked_comparisons(trial, stated)
            derived = counts_of_trial(trial, stated)
        except InputError as error:
            if len(counted) < len(names):  # the counts could not stand alone
                raise
            reason = f"The design's trial does not fit its counts: {error}"
        else:
            beside = _beside(trial, derived)
            of_events = {pair: row for pair, row in derived.items() if pair not in beside}
            twice = {pair: row for pair, row in stated.items() if pair not in beside}
            if (counted and not twice) or _same_counts(twice, of_events):
                return trial, derived
            if (
                _same_counts(_without_pairs(twice), _without_pairs(of_events))
                and twice.keys() <= of_events.keys()
            ):
                _caution_of_shared_counts(twice, of_events, names)
                return trial, derived
            reason = "The design's counts are not those that follow from its trial."
    kept = "matrix stands" if "correlation" in keys else "counts stand"
    caution(
        AssumptionWarning(
            f"{reason} The {kept}, and the trial is set aside with any allocation. To change the "
            "trial, leave the other key out."
        )
    )
    return None, stated


def _require_linked_comparisons(trial: Trial, stated: CountLists) -> None:
    """Raise an InputError if a shared count links the trial to a hypothesis that it leaves out.

    By default the two would fall into different blocks, and that count would go unused.
    """
    for pair in stated:
        left_out = [i for i in set(pair) if i not in trial.by_position]
        if len(set(pair)) == 2 and len(left_out) == 1:
            raise InputError(f"comparisons has no entry for {trial.hypotheses[left_out[0]]}.")


def _without_pairs(counts: CountLists) -> CountLists:
    return {(i, j): row for (i, j), row in counts.items() if i == j}


def _caution_of_shared_counts(
    stated: CountLists, derived: CountLists, names: Sequence[str]
) -> None:
    """Warn of any stated shared counts that differ from the counts derived from the trial."""
    differ = [
        pair for pair in stated if not _same_counts({pair: stated[pair]}, {pair: derived[pair]})
    ]
    if differ:
        caution(
            AssumptionWarning(
                f"The design's counts of {', '.join(pair_label(pair, names) for pair in differ)} "
                "are not those that follow from its trial, and the trial's are used. Remove counts "
                "to confirm that, or remove trial to use the counts as they are typed."
            )
        )


def _same_counts(one: CountLists, other: CountLists) -> bool:
    """Return True if two sets of counts agree to rounding, as a file turns a root into a float."""

    def same(a: sympy.Expr, b: sympy.Expr) -> bool:
        if a == b:
            return True
        # Compare expressions numerically, at arbitrary values of their symbols.
        names = sorted({symbol.name for symbol in a.free_symbols | b.free_symbols})
        point = {name: 1 / math.sqrt(n + 6.1) for n, name in enumerate(names)}  # no special value
        x, y = (complex(n.subs({s: point[s.name] for s in n.free_symbols})) for n in (a, b))
        return abs(x - y) <= 1e-12 * abs(x)

    def same_rows(a: Sequence[sympy.Expr], b: Sequence[sympy.Expr]) -> bool:
        length = max(len(a), len(b))  # a list may stop, and then holds its last count
        return bool(a and b) and all(
            same(a[min(k, len(a) - 1)], b[min(k, len(b) - 1)]) for k in range(length)
        )

    analyses = [max(map(len, counts.values()), default=0) for counts in (one, other)]
    return (
        one.keys() == other.keys()
        and analyses[0] == analyses[1]
        and all(same_rows(one[pair], other[pair]) for pair in one)
    )


def _read_blocks(
    given: Sequence[Sequence[str]], names: Sequence[str]
) -> tuple[tuple[int, ...], ...]:
    """Return the blocks as sorted positions, if each hypothesis is in exactly one block."""
    listed = [labels.position(name, names, "blocks") for block in given for name in block]
    for i, name in enumerate(names):
        if listed.count(i) != 1:
            raise InputError(
                f"blocks lists {name} {listed.count(i)} times. Put it in exactly one block."
            )
    return tuple(sorted(labels.positions(block, names) for block in given if block))
