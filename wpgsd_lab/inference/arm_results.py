"""Results by arm: responders and patients, or means, standard deviations and patients.

`read_by_arm` validates them. They give a hypothesis its test and its confidence limits, and
`with_observed_variances` passes their rates or deviations on to the design.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from wpgsd_lab.design.design import Design
from wpgsd_lab.design.schema import Key, checked_keys
from wpgsd_lab.errors import AssumptionWarning, InputError
from wpgsd_lab.inference.p_value_input import read_list
from wpgsd_lab.numeric.arrays import Bools, Floats
from wpgsd_lab.numeric.means import welch, welch_limit, welch_z
from wpgsd_lab.numeric.rates import score_limit, score_z
from wpgsd_lab.warning_log import caution

SIDES = ("treatment", "control")
# The keys that go together. The first of each group names the outcome.
GROUPS = (("responders", "patients"), ("means", "sd", "patients"))
ARM_KEYS = ("responders", "means", "sd", "patients")
_SIDE_KEYS = dict.fromkeys(SIDES, Key(Any, "a list by analysis", required=True))
# How far a design's observed rate, or relatively its sd, may be from the results' by rounding.
_ROUNDED = 0.0051


@dataclass(frozen=True, eq=False)
class ByArm:
    """One hypothesis's results, as arrays (side, analysis) with NaN where there are none.

    `outcome` holds the responders, or the means if there is an `sd`. With `is_ratio` the effect is
    the ratio of the rates. Its estimate and limits are then logarithms, but its null value is not.
    """

    outcome: Floats
    sd: Floats | None
    patients: Floats
    is_ratio: bool

    @property
    def given(self) -> Bools:
        """Booleans by analysis: where there are results."""
        return np.asarray(~np.isnan(self.patients[0]))

    @property
    def scale(self) -> str:
        """The key of the effect's scale."""
        if self.sd is not None:
            return "difference"
        return "risk_ratio" if self.is_ratio else "rate_difference"

    def z(self, null: float) -> Floats:
        """Return the Z of Miettinen and Nurminen's test, or of Welch's, by analysis."""
        if self.sd is not None:
            return welch_z(self.outcome, self.sd, self.patients, null)
        return score_z(self.outcome / self.patients, self.patients, null, self.is_ratio)

    def estimate(self) -> tuple[Floats, Floats]:
        """Return the plain estimate of the effect and its standard error, by analysis."""
        if self.sd is not None:
            return self.outcome[0] - self.outcome[1], welch(self.sd, self.patients)[0]
        rates = self.outcome / self.patients
        if not self.is_ratio:
            return rates[0] - rates[1], np.sqrt((rates * (1 - rates) / self.patients).sum(axis=0))
        with np.errstate(divide="ignore", invalid="ignore"):  # an arm may have no responders
            return np.log(rates[0] / rates[1]), np.sqrt(((1 - rates) / self.outcome).sum(axis=0))

    def limits(self, z: Floats) -> Floats:
        """Return the effects that the test would give these Z, which are (..., analysis)."""
        limits, wanted = np.full(z.shape, np.nan), ~np.isnan(z) & self.given
        # Many intersections share a bound, so each distinct one is inverted only once.
        pairs = np.stack([np.nonzero(wanted)[-1], z[wanted]])
        (analyses, values), which = np.unique(pairs, axis=1, return_inverse=True)
        k = analyses.astype(int)
        outcome, patients = self.outcome[:, k], self.patients[:, k]
        if self.sd is not None:
            distinct = welch_limit(outcome, self.sd[:, k], patients, values)
        else:
            distinct = score_limit(outcome / patients, patients, values, self.is_ratio)
        limits[wanted] = distinct[which.ravel()]
        return limits

    def through(self, analyses: int) -> "ByArm":
        """Return the results with NaN added, up to this number of analyses."""

        def padded(values: Floats) -> Floats:
            return np.pad(values, [(0, 0), (0, analyses - values.shape[1])], constant_values=np.nan)

        sd = None if self.sd is None else padded(self.sd)
        return ByArm(padded(self.outcome), sd, padded(self.patients), self.is_ratio)


def read_by_arm(
    design: Design, name: str, table: Mapping[str, Any], is_ratio: bool
) -> ByArm | None:
    """Validate a hypothesis's results by arm, or return None if `table` has none."""
    keys = [key for key in ARM_KEYS if table.get(key) is not None]
    if not keys:
        return None
    if tuple(keys) not in GROUPS:
        raise InputError(
            f"The results of {name} have {' and '.join(keys)}. Give responders and patients, or "
            "else means, sd and patients."
        )
    rows = []
    for key in keys:
        if not isinstance(table[key], Mapping):
            raise InputError(
                f'Give the {key} of {name} by arm, like {{"treatment": [30], "control": [14]}}.'
            )
        sides = checked_keys(table[key], _SIDE_KEYS, f"the {key} of {name}")
        rows += [read_list(design, sides[side], f"{side} {key}", name) for side in SIDES]
    if any(not np.array_equal(np.isnan(row), np.isnan(rows[0])) for row in rows):
        raise InputError(
            f"The {', '.join(keys)} of {name} must be given for both arms, at the same analyses."
        )
    values = dict(zip(keys, np.reshape(rows, (len(keys), 2, len(rows[0]))), strict=True))
    _require_possible(values, name)
    return ByArm(values[keys[0]], values.get("sd"), values["patients"], is_ratio)


def _require_possible(values: Mapping[str, Floats], name: str) -> None:
    """Raise an error at the first number that no arm of a trial could have."""
    patients, fewest = values["patients"], 2 if "sd" in values else 1
    for key, array in reversed(list(values.items())):  # the patients first
        whole = array == np.floor(array)
        possible, rule = {
            "patients": (whole & (array >= fewest), f"a whole number, at least {fewest}"),
            "responders": (
                whole & (array >= 0) & (array <= patients),
                "a whole number, from 0 to the arm's patients",
            ),
            "sd": (array > 0, "a finite number above 0"),
            "means": (True, "a finite number"),
        }[key]
        for side, k in np.argwhere(~np.isnan(array) & ~(possible & np.isfinite(array))):
            raise InputError(
                f"{name} at analysis {k + 1} has {array[side, k]:g} as its {SIDES[side]} {key}. "
                f"Give {rule}."
            )


def with_observed_variances(design: Design, by_position: Mapping[int, ByArm]) -> Design:
    """Return the design with the results' rates or deviations in its key `observed_effects`.

    A value that the design has already stands, as its counts do, and a difference draws a warning.
    """
    tables = {design.hypotheses[i]: effect.keys() for i, effect in design.observed.effects.items()}
    changed = False
    for i, arms in by_position.items():
        name, key = design.hypotheses[i], "rates" if arms.sd is None else "sd"
        known = design.observed.effects.get(i)
        if known and known.key != key:
            raise InputError(
                f"The results of {name} give {key}, but observed_effects.{name} gives "
                f"{known.key}. Correct one of the two."
            )
        rows: dict[str, list[Any]] = {}
        for s, side in enumerate(SIDES):
            row = rows[side] = list(known.values.keys()[side]) if known else []
            for k in np.flatnonzero(arms.given).tolist():
                row += [None] * (k + 1 - len(row))
                if arms.sd is None:
                    value = sympy.Rational(int(arms.outcome[s, k]), int(arms.patients[s, k]))
                else:
                    value = float(arms.sd[s, k])
                allowed = _ROUNDED * (1.0 if arms.sd is None else value)
                if row[k] is None and design.adapted_from and k < design.adapted_from.after:
                    continue  # the conditional error rests on the variance that was used then
                if row[k] is None:
                    row[k], changed = value, True
                elif not math.isclose(row[k], value, abs_tol=allowed):
                    caution(
                        AssumptionWarning(
                            f"For {name} at analysis {k + 1}, the results put the {side} {key} at "
                            f"{float(value):.4g}, but observed_effects has {float(row[k]):.4g}. "
                            "The correlation rests on the design's value, so correct or remove it."
                        )
                    )
        tables[name] = {key: rows}
    return design.replace(observed_effects=tables) if changed else design
