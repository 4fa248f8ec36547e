"""The rule by which the verifier adapts a trial, as plain data that a file can hold."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from wpgsd_lab.design.design import Design
from wpgsd_lab.design.schema import Key, checked_keys
from wpgsd_lab.errors import InputError
from wpgsd_lab.exact import labels
from wpgsd_lab.inference.adaptation import Adaptation
from wpgsd_lab.numeric.arrays import Bools, Floats, Ints

_TIE = 1e-6  # of two actions that are all but equal, the one nearer the plan is taken
_FURTHEST_Z = 9.0
_TRIALS_AT_ONCE = 2**10  # so that the arrays by trial and action stay in the cache
# The interim statistics of the leading true null at which the rule is put into words.
_EXAMPLES = (-0.5, 0.5, 1.0, 1.5, 2.0, 2.5)

_KEYS = {
    "hypotheses": Key(list[str], "a list of hypotheses", True),
    "after": Key(int, "a whole number", True),
    "levels": Key(list[float], "a list of numbers", True),
    "growths": Key(list[float], "a list of numbers", True),
    "keep": Key(list[list[str]], "a list of lists of hypotheses", True),
    "critical": Key(list[dict[str, list[list[float]]]], "a list of tables of matrices", True),
    "tactic": Key(list[float], "a list of three numbers", True),
}


class Tactic(NamedTuple):
    """How the adversary weighs what the probes found. The climb tunes it.

    The probes move one true null at a time, so they cannot tell how the chances of several add up,
    nor see a fault that needs several at once.
    """

    overlap: float = 0.0  # the part of the lesser true nulls' chances that the greatest includes
    dropping: float = 0.0  # added to the log of the chance of an error, if anything is dropped
    growing: float = 0.0  # likewise, for each unit in the log of the growth


@dataclass(frozen=True, repr=False)
class AdversaryRule:
    """A rule that takes, in each trial, the action with the highest chance of a type I error.

    An action is one of the sets in `keep` with one of the `growths`. For each set, `critical` has a
    matrix (level, growth) for each true null in it. That is the standard normal statistic of its
    later data at which the procedure errs, if its interim statistic is at that one of the `levels`.
    """

    hypotheses: list[str]
    after: int
    levels: list[float]
    growths: list[float]
    keep: list[list[str]]
    critical: list[dict[str, list[list[float]]]]
    tactic: Tactic

    def __call__(self, design: Design, p: Floats) -> Adaptation:
        if list(design.hypotheses) != self.hypotheses or p.shape[2] != self.after:
            raise InputError(
                f"This rule is for the hypotheses {', '.join(self.hypotheses)}, with "
                f"after={self.after}. Use it on the design that it was found for."
            )
        z = np.clip(np.nan_to_num(-special.ndtri(p[:, :, -1])), -_FURTHEST_Z, _FURTHEST_Z)
        parts = np.array_split(z, len(z) // _TRIALS_AT_ONCE + 1)
        kept, growth = np.divmod(np.concatenate(list(map(self._best, parts))), len(self.growths))
        return Adaptation(self._masks[kept], np.array(self.growths)[growth])

    @functools.cached_property
    def _masks(self) -> Bools:
        return np.array([np.isin(self.hypotheses, names) for names in self.keep])

    def _chance(self, critical: list[list[float]], z: Floats) -> Floats:
        """Return one true null's conditional chance of bringing an error, as (trial, growth)."""
        # For the usual tests the critical value is linear in z, also beyond the levels.
        table, levels = np.array(critical), np.array(self.levels)
        below = np.clip(np.searchsorted(levels, z) - 1, 0, len(levels) - 2)
        slopes = np.diff(table, axis=0) / np.diff(levels)[:, None]
        return np.asarray(special.ndtr(slopes[below] * (levels[below] - z)[:, None] - table[below]))

    def _best(self, z: Floats) -> Ints:
        """Return each trial's action, counted by set and then by growth."""
        overlap, dropping, growing = self.tactic
        logs, scores = np.log(self.growths), []
        for mask, critical in zip(self._masks, self.critical, strict=True):
            greatest, total = np.zeros((2, len(z), len(logs)))
            for name, table in critical.items():
                chance = self._chance(table, z[:, self.hypotheses.index(name)])
                greatest, total = np.maximum(greatest, chance), total + chance
            error = np.clip(total - overlap * (total - greatest), 1e-300, 1.0)
            leaning = (dropping - _TIE) * (not mask.all()) + growing * logs - _TIE * np.abs(logs)
            scores.append(np.log(error) + leaning)
        return np.asarray(np.hstack(scores).argmax(axis=1))

    def in_words(self) -> str:
        """Return what the rule does, as the interim statistic of one true null varies."""
        nulls = list(self.critical[0])
        if not nulls:
            return "no true null has later data, so the verifier had nothing to choose"
        z = np.outer(_EXAMPLES, np.ones(len(self.hypotheses))) - 1
        z[:, self.hypotheses.index(nulls[0])] += 1
        steps = []
        for action, group in itertools.groupby(
            zip(self._best(z).tolist(), _EXAMPLES, strict=True), key=lambda pair: pair[0]
        ):
            kept, growth = divmod(action, len(self.growths))
            who = "all" if self._masks[kept].all() else f"only {' and '.join(self.keep[kept])}"
            keeps = f"keeps {who} and " if len(self.hypotheses) > 1 else ""
            steps.append(
                f"at {' or '.join(f'{value:g}' for _, value in group)} it {keeps}takes "
                f"{self.growths[growth]:g} times the planned later data"
            )
        others = ", with the other true nulls 1 lower" if len(nulls) > 1 else ""
        return (
            "the verifier chose, from the interim data alone, what made a type I error likeliest. "
            f"By the interim Z of {nulls[0]}{others}: {'; '.join(steps)}"
        )

    def __repr__(self) -> str:
        return f"<rule: after analysis {self.after}, {self.in_words()}>"

    def keys(self) -> dict[str, Any]:
        """Return the rule as a table for a file."""
        return dataclasses.asdict(self) | {"tactic": list(self.tactic)}


def read_adversary_rule(table: Mapping[str, Any], design: Design, after: int) -> AdversaryRule:
    """Return the rule that a file's table describes, having checked it against the design."""
    keys = checked_keys(table, _KEYS, "rule")
    levels, growths, keep, critical = (keys[k] for k in ("levels", "growths", "keep", "critical"))
    for name in itertools.chain(*keep, *critical):
        labels.position(name, design.hypotheses, "rule")
    matrices = [matrix for tables in critical for matrix in tables.values()]
    rows = list(itertools.chain(*matrices))
    faults = {
        "is for other hypotheses": keys["hypotheses"] != list(design.hypotheses),
        "follows another analysis": keys["after"] != after,
        "needs two or more levels, in rising order": len(levels) < 2 or min(np.diff(levels)) <= 0,
        "needs growths above 0": min(growths, default=0) <= 0,
        "needs a table of critical values for each set": not keep or len(keep) != len(critical),
        "needs a critical value for each level and growth": (
            any(len(matrix) != len(levels) for matrix in matrices)
            or any(len(row) != len(growths) for row in rows)
        ),
        "needs three numbers for its tactic": len(keys["tactic"]) != len(Tactic()),
        "needs finite numbers": not all(
            map(math.isfinite, itertools.chain(levels, growths, keys["tactic"], *rows))
        ),
    }
    for fault in itertools.compress(faults, faults.values()):
        raise InputError(f"The counterexample's rule {fault}.")
    keys["tactic"] = Tactic(*keys["tactic"])
    return AdversaryRule(**keys)
