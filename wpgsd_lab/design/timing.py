"""When each hypothesis is tested, and its spending time there, as planned and as it turns out."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import sympy

from wpgsd_lab.design.counts import CountLists, TestedAt, check_counts, padded, pair_label
from wpgsd_lab.errors import InfeasibleError, InputError
from wpgsd_lab.exact import labels, numbers

MOST_ANALYSES = 200
Times = list[list[sympy.Expr]]  # by hypothesis, then analysis


def by_hypothesis(table: Mapping[str, Any], names: Sequence[str], key: str) -> dict[int, Any]:
    entries = {labels.position(name, names, key): table[name] for name in sorted(table, key=str)}
    if len(entries) < len(table):
        raise InputError(f"{key} names a hypothesis twice. Keep one entry for each.")
    return dict(sorted(entries.items()))


def read_tested_at(
    given: Mapping[str, list[int]], names: Sequence[str], analyses: int
) -> list[list[int]]:
    if not 1 <= analyses <= MOST_ANALYSES:
        raise InputError(f"The design has {analyses} analyses. Give between 1 and {MOST_ANALYSES}.")
    tested_at = [list(range(analyses)) for _ in names]
    for i, listed in by_hypothesis(given, names, "tested_at").items():
        if (
            not listed
            or len(set(listed)) < len(listed)
            or not all(1 <= k <= analyses for k in listed)
        ):
            raise InputError(
                f"tested_at for {names[i]} is {listed}. List at least one analysis, each once, "
                f"from 1 to {analyses}."
            )
        tested_at[i] = sorted(k - 1 for k in listed)
    return tested_at


def read_analysis_names(given: Sequence[str], analyses: int) -> tuple[str, ...]:
    """Return names that cannot be mistaken for each other or for another analysis's number."""
    keys = [name.strip().casefold() for name in given]
    numbered = any(key.isdigit() and key != str(k) for k, key in enumerate(keys, 1))
    if len(keys) != analyses or len(set(keys)) != analyses or numbered or not all(keys):
        raise InputError(
            f"analyses is {list(given)}. Give {analyses} different names, like 'IA1' and 'FA'."
        )
    return tuple(given)


def read_rising(values: Sequence[Any], what: str, symbols: Sequence[str]) -> list[sympy.Expr]:
    """Return exact cumulative values, which start at 0 or more and never fall."""
    exact = [numbers.exact(v, f"{what} at analysis {k}", symbols) for k, v in enumerate(values, 1)]
    for k, (before, now) in enumerate(itertools.pairwise([sympy.S.Zero, *exact]), 1):
        if now.has(numbers.epsilon):
            raise InputError(f"{what} holds epsilon, which only a graph may. Use another symbol.")
        if numbers.is_negative(now - before):
            raise InfeasibleError(
                f"{what} falls at analysis {k}, from {numbers.plain(before)} to "
                f"{numbers.plain(now)}. It is cumulative: give the total so far."
            )
    return exact


def read_spending_time(
    given: Any, names: Sequence[str], tested_at: TestedAt, analyses: int, symbols: Sequence[str]
) -> dict[int, list[sympy.Expr]]:
    """Return the spending times that were given, by hypothesis."""
    table = isinstance(given, Mapping)
    lists = (
        by_hypothesis(given, names, "spending_time")
        if table
        else dict.fromkeys(range(len(names)), given)
    )
    times = {}
    for i, listed in lists.items():
        what = f"spending_time for {names[i]}" if table else "spending_time"
        exact = read_rising(listed, what, symbols)
        # Past the end of its list a hypothesis is done, and must not hold back a shared time.
        done = exact[-1:] if exact and numbers.is_negative(1 - exact[-1]) else [sympy.S.One]
        padded(exact, tested_at[i][-1] + 1, analyses, what)
        times[i] = exact + done * (analyses - len(exact))
        if numbers.is_negative(2 - times[i][-1]):
            raise InfeasibleError(
                f"{what} reaches {numbers.plain(times[i][-1])}. Give fractions, ending near 1."
            )
    return times


def update_counts(
    planned: CountLists,
    observed: CountLists,
    names: Sequence[str],
    tested_at: TestedAt,
    blocks: Sequence[Sequence[int]],
) -> tuple[CountLists, int]:
    """Return the counts of a trial under way, and the number of analyses held."""
    analyses, held = len(planned[0, 0]), max(map(len, observed.values()), default=0)
    for pair in sorted(observed.keys() - planned.keys()):
        raise InputError(
            f"{pair_label(pair, names)!r} has observed counts but no planned ones. Add them to "
            "counts."
        )
    if not 1 <= held <= analyses:
        raise InputError(
            f"The observed counts cover {held} analyses, and the design has {analyses}."
        )
    so_far = {}
    for pair in planned:
        needed = min(held, *(tested_at[i][-1] + 1 for i in pair))
        what = f"The list of observed counts for {pair_label(pair, names)}"
        if len(seen := observed.get(pair, [])) < needed:
            raise InputError(
                f"{what} has no entry for analysis {len(seen) + 1}. Give one for each analysis "
                "held, tested there or not."
            )
        so_far[pair] = padded(seen, needed, held, what)
    counts = {pair: so_far[pair] + row[held:] for pair, row in planned.items()}
    try:
        check_counts(counts, names, tested_at, blocks)
    except InfeasibleError:  # the plan's later totals are out of reach: keep its increments
        counts = {
            pair: so_far[pair] + [n - row[held - 1] + so_far[pair][-1] for n in row[held:]]
            for pair, row in planned.items()
        }
        check_counts(counts, names, tested_at, blocks)
    return counts, held


def information_times(
    planned: CountLists, counts: CountLists, held: int, tested_at: TestedAt
) -> Times:
    """Return each count over the planned final one, so that no later count moves a time."""
    times = []
    for i, tested in enumerate(tested_at):
        plan, last = planned[i, i], tested[-1]
        so_far = counts[i, i][:held] + plan[held:]
        times.append([n / plan[last] if k < last else sympy.S.One for k, n in enumerate(so_far)])
    return times
