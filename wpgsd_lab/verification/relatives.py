"""Designs that the checks derive from another, and what is known of one."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from wpgsd_lab.design.changes import relabelled_keys
from wpgsd_lab.design.design import Design
from wpgsd_lab.design.places import Relabelling
from wpgsd_lab.design.schema import keys_of
from wpgsd_lab.design.spending import ordered_to
from wpgsd_lab.exact import labels, numbers


def is_well_ordered(design: Design) -> bool:
    """Tell whether the design's own bounds are known never to fall as the level rises to alpha."""
    # Under `separate`, a stated nominal level stays put while the inflation on it can fall.
    stated = any(function.family in ("haybittle_peto", "nominal") for function in design.spending)
    if stated and design.method == "separate":
        return False
    return all(ordered_to(function) >= design.alpha for function in design.spending)


def at_level(design: Design, factor: float) -> Design:
    """Return the design with alpha, and any fixed spends, scaled."""
    return design.replace(alpha=design.plan.alpha * numbers.exact(factor, "factor"))


def relabelled(design: Design, order: Sequence[int]) -> Design:
    """Return the design with its hypotheses in this order, under the old names in turn."""
    change = Relabelling(design.hypotheses, design.hypotheses, order)
    return Design.from_dict(relabelled_keys(design.to_dict(), change))


def _tripled_after(table: Any, k: int) -> Any:
    """Return nested tables of cumulative counts, with thrice the gains after analysis k."""
    if isinstance(table, Mapping):
        return {key: _tripled_after(item, k) for key, item in table.items()}
    row = [numbers.exact(count, "A count") for count in table]
    return [*row[: k + 1], *(3 * count - 2 * row[k] for count in row[k + 1 :])]


def with_later_counts_tripled(design: Design) -> list[Design]:
    """Return the design, and for each interim one with thrice the later gains, at equal times."""
    keys = design.to_dict()
    counts = {
        labels.label(sorted(set(pair)), design.hypotheses): row
        for pair, row in design.counts.items()
    }
    times = dict(zip(design.hypotheses, design.spending_time.tolist(), strict=True))
    tested_at = {
        name: (np.flatnonzero(row) + 1).tolist()
        for name, row in zip(design.hypotheses, design.tested, strict=True)
    }
    # The analyses as they now stand, unplanned ones included, become the plan.
    common: dict[str, Any] = dict.fromkeys(keys_of("observations"))
    common |= {"stopped_after": keys.get("stopped_after"), "futility": None}
    common |= {"analyses": design.analyses, "tested_at": tested_at}
    common |= {"spending_time": times, "blocks": design.blocks}
    as_planned = len(design.analyses) == design.plan.information.analyses

    def tripled(k: int) -> Design:
        # With an allocation, only the trial gives the counts.
        if as_planned and keys.get("trial", {}).get("events"):
            events = _tripled_after(keys["trial"]["events"], k)
            return design.replace(trial=keys["trial"] | {"events": events}, **common)
        return design.replace(counts=_tripled_after(counts, k), **common)

    last = len(design.analyses) - 1
    return [tripled(k) for k in (last, *range(last))]
