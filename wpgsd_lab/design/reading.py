"""From the keys of a design to its checked fields."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, get_args

import numpy as np
import sympy

from wpgsd_lab.design import counts as counting
from wpgsd_lab.design import timing
from wpgsd_lab.design.schema import (
    ALTERNATIVES,
    DESIGN_KEYS,
    FORMAT_VERSION,
    check_version,
    checked_keys,
    walk,
)
from wpgsd_lab.design.spending import Spending
from wpgsd_lab.design.trial import describe
from wpgsd_lab.errors import InfeasibleError, InputError, unknown
from wpgsd_lab.exact import labels, numbers
from wpgsd_lab.exact.ccs import CountedCCS, GivenCCS
from wpgsd_lab.exact.graph import Graph

Method = Literal["bonferroni", "fixed", "overall", "separate"]
METHODS: tuple[Method, ...] = get_args(Method)


def read_design(mapping: Mapping[str, Any]) -> dict[str, Any]:
    """Return the fields of a `Design`."""
    if isinstance(mapping, Mapping) and "format_version" in mapping:  # newer keys may be unknown
        check_version(mapping["format_version"], FORMAT_VERSION, "The design")
    keys = checked_keys(mapping, DESIGN_KEYS, "the design")
    for group in ALTERNATIVES:
        if len(given := [key for key in group if key in keys]) > 1:
            raise InputError(f"The design has both {given[0]} and {given[1]}. Keep one of them.")
    return _Reader(keys).fields


class _Reader:
    """Reads the keys in turn, filling `fields` and the canonical keys `spec`."""

    def __init__(self, keys: dict[str, Any]) -> None:
        self.keys, self.symbols = keys, tuple(keys.get("symbols", ()))
        self.names = labels.hypothesis_names(keys["hypotheses"])
        self.method = keys["method"]
        if self.method not in METHODS:
            raise unknown("method", self.method, METHODS)
        self.alpha = numbers.exact(keys["alpha"], "alpha")
        if not (self.alpha.is_Rational and 0 < self.alpha < 1):
            raise InfeasibleError(
                f"alpha is {keys['alpha']}. Give a number between 0 and 1, like 0.025."
            )
        self.spec: dict[str, Any] = {"alpha": self.alpha, "method": self.method}
        self.fields: dict[str, Any] = {
            "alpha": numbers.to_float(self.alpha),
            "method": self.method,
            "hypotheses": self.names,
            "look_back": keys.get("look_back", True),
        }
        if not self.fields["look_back"]:
            self.spec["look_back"] = False
        self._graph()
        if "trial" in keys:
            self._trial()
        self.blocks = self._blocks()
        if "correlation" in keys:
            self._matrix()
        else:
            self._counts()
        self._spending()
        self.fields["_spec"] = {key: self.spec[key] for key in DESIGN_KEYS if key in self.spec}

    def _graph(self) -> None:
        def resolve(
            value: Any,
        ) -> Any:  # anything else is left for the graph, which knows its place
            declared = isinstance(value, str) and any(name in value for name in self.symbols)
            return (
                numbers.exact(value, "An entry of the graph", self.symbols) if declared else value
            )

        edges = self.keys.get("transitions", self.keys.get("edges"))
        if edges is None and len(self.names) > 1:
            raise InputError("The design needs transitions (a matrix) or edges (by name).")
        graph = Graph(
            self.names, *walk(resolve, [self.keys["weights"], {} if edges is None else edges])
        )
        self.fields["graph"] = graph
        self.spec |= {
            "hypotheses": self.names,
            "weights": graph.weights,
            "transitions": graph.transitions,
        }

    def _trial(self) -> None:
        self.keys["counts"], blocks = describe(self.keys["trial"], self.symbols)
        described = {
            labels.position(h, self.names, "comparisons") for block in blocks for h in block
        }
        for i in sorted(set(range(len(self.names))) - described):
            raise InputError(f"comparisons has no entry for {self.names[i]}. Say what it compares.")
        self.keys.setdefault("blocks", blocks)

    def _blocks(self) -> list[tuple[int, ...]]:
        given = self.keys.get("blocks", [self.names])
        listed = [labels.position(name, self.names, "blocks") for block in given for name in block]
        for i, name in enumerate(self.names):
            if listed.count(i) != 1:
                raise InputError(
                    f"blocks lists {name} {listed.count(i)} times. Put it in exactly one block."
                )
        blocks = sorted(labels.positions(block, self.names) for block in given if block)
        self.fields["blocks"] = tuple(tuple(self.names[i] for i in block) for block in blocks)
        if len(blocks) > 1:
            self.spec["blocks"] = self.fields["blocks"]
        return blocks

    def _analyses(self, count: int) -> list[tuple[int, int]]:
        """Read what is tested when, and return the statistics in order."""
        self.count = count
        self.tested_at = timing.read_tested_at(self.keys.get("tested_at", {}), self.names, count)
        tested = np.zeros((len(self.names), count), bool)
        for i, analyses in enumerate(self.tested_at):
            tested[i, analyses] = True
            if len(analyses) < count:
                self.spec.setdefault("tested_at", {})[self.names[i]] = [k + 1 for k in analyses]
        tested.flags.writeable = False
        self.fields |= {"tested": tested, "analyses": tuple(str(k + 1) for k in range(count))}
        if "analyses" in self.keys:
            named = timing.read_analysis_names(self.keys["analyses"], count)
            self.spec["analyses"] = self.fields["analyses"] = named
        return [(i, k) for k, i in np.argwhere(tested.T).tolist()]

    def _counts(self) -> None:
        if "counts" not in self.keys:
            raise InputError("The design needs counts (or trial, or a correlation matrix).")
        names = self.names
        given = counting.read_counts(self.keys["counts"], names, "counts", self.symbols)
        statistics = self._analyses(max(map(len, given.values()), default=0))
        parametric = [] if self.method == "bonferroni" else self.blocks
        counts = planned = counting.complete_counts(
            given, names, self.tested_at, self.count, parametric
        )
        counting.check_counts(planned, names, self.tested_at, self.blocks)
        self.spec["counts"] = {
            counting.pair_label(pair, names): row for pair, row in planned.items()
        }
        held = 0
        if "observed_counts" in self.keys:
            seen = counting.read_counts(self.keys["observed_counts"], names, "observed_counts", ())
            counts, held = timing.update_counts(planned, seen, names, self.tested_at, self.blocks)
            self.spec["observed_counts"] = {
                counting.pair_label(p, names): row for p, row in seen.items()
            }
        self.fields |= {
            "correlation": CountedCCS(names, statistics, counts),
            "_counts": counts,
            "_observed": held,
            "_information": [counts[i, i] for i in range(len(names))],
            "_times": timing.information_times(planned, counts, held, self.tested_at),
        }

    def _matrix(self) -> None:
        if "observed_counts" in self.keys:
            raise InputError(
                "observed_counts needs planned counts. Give counts in place of correlation."
            )
        size = len(self.names)
        matrix = self.spec["correlation"] = counting.read_matrix(self.keys["correlation"], size)
        statistics = self._analyses(len(matrix) // size)
        floats = np.array(walk(numbers.to_float, matrix))
        for block in self.blocks:
            rows = {
                k * size + i: f"{self.names[i]} at analysis {k + 1}"
                for i, k in statistics
                if i in block
            }
            counting.check_correlation(floats[list(rows)][:, list(rows)], list(rows.values()))
        # With independent increments, the squared correlation with the last is the fraction.
        fractions = []
        for i, at in enumerate(self.tested_at):
            own = {k: matrix[at[-1] * size + i][k * size + i] ** 2 for k in at[:-1]} | {
                at[-1]: sympy.S.One
            }
            latest = [max((a for a in at if a <= k), default=-1) for k in range(self.count)]
            fractions.append([own.get(k, sympy.S.Zero) for k in latest])
            self._require_time_where_skipped(i)
        self.fields |= {
            "correlation": GivenCCS(self.names, statistics, matrix, self.blocks),
            "_counts": {},
            "_observed": 0,
            "_information": fractions,
            "_times": list(fractions),
        }

    def _require_time_where_skipped(self, i: int) -> None:
        """A matrix gives no time for an untested statistic, and `overall` may need one."""
        name, at, given = self.names[i], self.tested_at[i], self.keys.get("spending_time", {})
        if (
            self.method != "overall"
            or not isinstance(given, Mapping)
            or name.strip() in map(str.strip, given)
        ):
            return
        (block,) = (block for block in self.blocks if i in block)
        for k in sorted({k for j in block for k in self.tested_at[j] if k < at[-1]} - set(at)):
            raise InputError(
                f"Method 'overall' needs the spending time of {name} at analysis {k + 1}, which "
                "skips it, and a correlation matrix does not give that. Add spending_time."
            )

    def _spending(self) -> None:
        if "spending_time" in self.keys:
            given = self.keys["spending_time"]
            times = timing.read_spending_time(
                given, self.names, self.tested_at, self.count, self.symbols
            )
            by_name = {self.names[i]: row for i, row in times.items()}
            self.spec["spending_time"] = by_name if isinstance(given, Mapping) else times[0]
            self.fields["_times"] = [
                times.get(i, row) for i, row in enumerate(self.fields["_times"])
            ]
        if (self.method == "fixed") != ("cumulative_alpha" in self.keys):
            raise InputError(
                f"The method is {self.method!r}. Method 'fixed' takes cumulative_alpha, with an "
                "entry for each analysis; the other methods take spending."
            )
        spending = (
            [self._cumulative()] * len(self.names) if self.method == "fixed" else self._functions()
        )
        if self.method == "overall":
            for block in self.blocks:
                for i in block:
                    if spending[i] != spending[block[0]]:
                        raise InputError(
                            "Method 'overall' takes one spending function for a block, but those "
                            "of "
                            f"{self.names[block[0]]} and {self.names[i]} differ. Use method "
                            "'separate'."
                        )
        self.fields["spending"] = tuple(spending)

    def _cumulative(self) -> Spending:
        spent = timing.read_rising(self.keys["cumulative_alpha"], "cumulative_alpha", self.symbols)
        if len(spent) != self.count:
            raise InputError(
                f"cumulative_alpha has {len(spent)} entries. Give one for each of {self.count} "
                "analyses."
            )
        if numbers.is_negative(self.alpha - spent[-1]):
            raise InfeasibleError(
                f"cumulative_alpha overspends: it reaches {numbers.plain(spent[-1])} by analysis "
                f"{self.count}. Lower it to at most alpha, {numbers.plain(self.alpha)}."
            )
        self.spec["cumulative_alpha"] = spent
        return Spending("points", shares=[value / self.alpha for value in spent])

    def _functions(self) -> Sequence[Spending]:
        names, given = self.names, self.keys.get("spending")
        if given is None:
            if self.count > 1 or "spending_time" in self.keys:
                raise InputError(
                    f"The key 'spending' is missing. Give {DESIGN_KEYS['spending'].described}."
                )
            return [Spending("linear")] * len(names)  # one analysis spends everything
        if isinstance(given, Mapping) and any(
            isinstance(given.get(h), Mapping) or callable(given.get(h)) for h in names
        ):
            table = timing.by_hypothesis(given, names, "spending")
            for i in sorted(set(range(len(names))) - set(table)):
                raise InputError(
                    f"spending has no entry for {names[i]}. Give one for each hypothesis."
                )
            places = [f"the spending of {name}" for name in names]
            spending = [
                Spending._read(table[i], place, self.symbols) for i, place in enumerate(places)
            ]
            self.spec["spending"] = {
                name: f._spec() for name, f in zip(names, spending, strict=True)
            }
        else:
            places = ["spending"]
            spending = [Spending._read(given, "spending", self.symbols)] * len(names)
            self.spec["spending"] = spending[0]._spec()
        for function, place in zip(spending, places, strict=False):
            function._check_at(self.fields["alpha"], place)
        for name, function, at in zip(names, spending, self.tested_at, strict=True):
            if function.family == "points":
                shares = function._spec()["shares"]
                counting.padded(shares, at[-1] + 1, self.count, f"The list of shares for {name}")
        return spending
