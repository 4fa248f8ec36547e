"""Stage-wise results of an adapted trial, and the p-values of all data that they stand for."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from wpgsd_lab.design.adapted_from import SAME_P
from wpgsd_lab.design.design import Design
from wpgsd_lab.errors import InputError
from wpgsd_lab.exact.labels import by_hypothesis
from wpgsd_lab.inference.p_value_input import read_list
from wpgsd_lab.numeric.arrays import LARGEST_Z, Floats

_KEYS = ("stage_p", "stage_z")


def with_stages_combined(design: Design, observed: Mapping[str, Any]) -> dict[str, Any]:
    """Return one trial's results, with any stage-wise ones replaced by p-values of all data.

    Raise an InputError if a hypothesis whose allocation changed has later results of another kind.
    """
    combined = {}
    for i, entry in by_hypothesis(observed, design.hypotheses, "the p-values").items():
        name = design.hypotheses[i]
        if isinstance(entry, Mapping) and not entry.keys().isdisjoint(_KEYS):
            combined[name] = combined_p_values(design, i, entry)
            continue
        combined[name] = entry
        if i in design.state.reallocated:
            require_no_pooled_results(design, _analyses_given(design, name, entry), i)
    return combined


def _analyses_given(design: Design, name: str, entry: Any) -> int:
    """Return the last analysis, from 1, at which a hypothesis has a p-value or results by arm."""
    if isinstance(entry, Mapping):
        parts = entry.values() if "treatment" in entry else map(entry.get, ("p", "patients"))
        return max(_analyses_given(design, name, part) for part in parts)
    given = read_list(design, [] if entry is None else entry, "p-value", name)
    return int(np.flatnonzero(~np.isnan(given)).max(initial=-1)) + 1


def require_no_pooled_results(design: Design, analyses: int, only: int | None = None) -> None:
    """Raise an InputError if pooled results reach past a change in a comparison's allocation."""
    for origin in design.adapted_from.history if design.adapted_from else ():
        if origin.allocation and analyses > origin.after:
            for i in sorted(design.state.reallocated):
                if only in (None, i) and not design.stopped[i, origin.after :].all():
                    name = design.hypotheses[i]
                    raise InputError(
                        f"The allocation of {name} changed after analysis {origin.after}, so the "
                        "statistic of its pooled data is the wrong one. Give analyze the results "
                        f'of each stage alone, as {{"{name}": {{"stage_p": [...]}}}}, or use the '
                        "same with stage_z. In a table, head them 'stage p' or 'stage z'."
                    )


def combined_p_values(design: Design, i: int, entry: Mapping[str, Any]) -> list[float | None]:
    """Return hypothesis i's p-values of all data so far, from the results of each stage alone.

    A stage runs from the previous entry, or from the latest adaptation if that is later. The
    statistics are weighted by the root of each stage's information.
    """
    name = design.hypotheses[i]
    if len(entry) > 1:
        raise InputError(f"The stage-wise results of {name} are one list. Leave the others out.")
    if not design.state.counts:
        raise InputError(f"The stage-wise results of {name} need a design with counts or a trial.")
    ((key, given),) = entry.items()
    values = read_list(design, given, key, name)
    if len(values) > len(design.analyses):
        raise InputError(
            f"The {key} of {name} covers {len(values)} analyses, and the design has "
            f"{len(design.analyses)}."
        )
    if key == "stage_p" and ((values < 0) | (values > 1)).any():
        raise InputError(f"A stage_p of {name} is not between 0 and 1.")
    z = np.clip(-special.ndtri(values) if key == "stage_p" else values, -LARGEST_Z, LARGEST_Z)
    recorded: Floats = design.adapted_from.p[i] if design.adapted_from else np.empty(0)
    p: list[float | None] = []
    score = reached = 0.0
    for k, (stage, information) in enumerate(zip(z, design.information[i], strict=False)):
        now = math.nan
        if not math.isnan(stage):
            now = score + stage * math.sqrt(max(information - reached, 0.0))
            now = float(special.ndtr(-now / math.sqrt(information))) if information else math.nan
        if k < len(recorded) and not math.isnan(recorded[k]):
            if abs(now - recorded[k]) > SAME_P * recorded[k]:
                raise InputError(
                    f"The {key} of {name} gives the p-value {now:.9g} on all data at analysis "
                    f"{k + 1}, but the design was adapted on {recorded[k]:.9g}. Correct it, or "
                    "give None there."
                )
            now = float(recorded[k])
        if not math.isnan(now):
            statistic = np.clip(-special.ndtri(now), -LARGEST_Z, LARGEST_Z)
            score, reached = statistic * math.sqrt(information), information
        p.append(None if math.isnan(now) else now)
    return p
