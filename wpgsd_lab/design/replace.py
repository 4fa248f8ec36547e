"""The logic of `Design.replace`: how the other keys of a design follow when some are changed."""

from collections.abc import Mapping, Sequence
from typing import Any

from wpgsd_lab.design.plan import Plan, graph_keys, read_alpha, read_method
from wpgsd_lab.design.schema import (
    DESIGN_KEYS,
    Relabelling,
    as_plain_data,
    keys_of,
    relabelled_keys,
)
from wpgsd_lab.errors import InputError
from wpgsd_lab.exact import labels


def changed_keys(plan: Plan, keys: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return a design's `keys` with `changes` made, and with the keys they displace removed."""
    kept, changes = dict(keys), dict(changes)
    if plan.information.survival and changes.get("survival", True) is None:
        kept["trial"] = plan.information.survival.trial.keys()  # with the expected events
    may_rename = "graph" not in changes  # other names in a graph are more likely a mistake
    if "graph" in changes:
        changes |= graph_keys(changes.pop("graph"))
    if changes.get("hypotheses") is not None:
        names = labels.hypothesis_names(as_plain_data(changes["hypotheses"]))
        kept = _for_hypotheses(kept, names, may_rename)
        replaced = any(changes.get(key) is not None for key in DESIGN_KEYS["correlation"].displaces)
        replaced |= changes.get("correlation") is not None
        if keys.get("correlation") and not kept["correlation"] and not replaced:
            raise InputError(
                "The design's correlation matrix has no rows for the new hypotheses. Give "
                "correlation too."
            )
        if not any((kept | changes).get(key) is not None for key in ("weights", "entangled")):
            raise InputError(
                "The new hypotheses neither rename the design's nor reorder them, so the graph "
                "cannot follow. Give graph, or rename and reorder in separate calls."
            )
    if plan.cumulative_alpha:
        kept |= _fixed_spends(plan, changes)
    for name, key in DESIGN_KEYS.items():
        if changes.get(name) is not None:
            beside = _standing_beside(plan, kept, name, changes[name])
            kept |= {displaced: beside.get(displaced) for displaced in key.displaces}
    counted_into = "observed_counts" if keys.get("observed_counts") else "counts"
    if counted_into in changes or kept.get(counted_into) is None:
        kept["counted"] = None  # the record no longer describes the design's counts
    return kept | changes


def _standing_beside(plan: Plan, keys: Mapping[str, Any], name: str, value: Any) -> dict[str, Any]:
    """Return the keys that `name` would displace, as far as they are about other hypotheses.

    Counts may stand beside a trial or a survival model, for the hypotheses without events there.
    """
    trial = plan.information.trial
    if trial is None:
        return {}
    names = [hypothesis.strip() for hypothesis in keys["hypotheses"]]
    comparisons = (keys.get("trial") or {}).get("comparisons", {})
    with_events = set(comparisons or names) - set(keys.get("counts") or ())

    def others(counts: Mapping[str, Any]) -> dict[str, Any]:
        return {
            label: row
            for label, row in counts.items()
            if not {member.strip() for member in label.split("&")} <= with_events
        }

    if name in ("counts", "observed_counts"):
        counts = as_plain_data(value)
        only_others = isinstance(counts, dict) and counts and others(counts) == counts
        return dict(keys) if only_others else {}
    if name == "observed_events":
        return {"observed_counts": others(keys.get("observed_counts") or {}) or None}
    return {"counts": keys.get("counts")} if name in ("trial", "survival") else {}


def _fixed_spends(plan: Plan, changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return keys that keep `cumulative_alpha` as shares of alpha, if alpha or method changes."""
    method = read_method(changes["method"]) if changes.get("method") else plan.method
    if method.spending_key == "spending":
        return {"cumulative_alpha": None, "spending": plan.functions[0]}
    scale = read_alpha(changes["alpha"]) / plan.alpha if changes.get("alpha") is not None else 1
    return {"cumulative_alpha": [spent * scale for spent in plan.cumulative_alpha or ()]}


def _for_hypotheses(keys: dict[str, Any], new: Sequence[str], may_rename: bool) -> dict[str, Any]:
    """Return the keys of a design for a new list of hypotheses.

    A name that the design already has keeps its hypothesis. If none of those names has moved, each
    other name renames the hypothesis whose position it takes.
    """
    old = [name.strip() for name in keys["hypotheses"]]
    order = [old.index(name.strip()) if name.strip() in old else None for name in new]
    if len(new) == len(old) and all(i in (position, None) for position, i in enumerate(order)):
        if None in order and may_rename:
            return relabelled_keys(keys, Relabelling(old, new, range(len(old))))
        return keys
    moved = relabelled_keys(keys, Relabelling(old, new, order))
    if None in order or len(new) < len(old):  # only the user can say what the graph becomes
        moved |= dict.fromkeys(keys_of("graph"))
    return moved
