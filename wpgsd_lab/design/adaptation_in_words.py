"""The successive designs of an adapted trial, and what each adaptation changed, in words."""

from collections.abc import Iterator, Mapping
from typing import Any

from wpgsd_lab.design.plan import AnyGraph
from wpgsd_lab.design.wording import at_analyses, listed


def versions(design: Any) -> list[Any]:
    """Return the plan, and then the design after each adaptation. The last is `design` itself."""
    origin = design.adapted_from
    return [*(each.design for each in origin.history), design] if origin else [design]


def dropped_after(design: Any) -> dict[str, int]:
    """Return the hypotheses that an adaptation dropped, each with its last analysis, from 1."""
    history = design.adapted_from.history if design.adapted_from else ()
    return {name: origin.after for origin in reversed(history) for name in origin.drop}


def graph_in_force(design: Any) -> AnyGraph:
    """Return the graph of the analyses to come, once dropped hypotheses pass on their alpha."""
    graph: AnyGraph = design.graph
    dropped = dropped_after(design)
    return graph.remove(*dropped) if 0 < len(dropped) < len(design.hypotheses) else graph


def interim_of(design: Any) -> str:
    """Return the analysis after which an adapted design was last adapted, like "analysis IA1"."""
    return f"analysis {design.analyses[design.adapted_from.after - 1]}"


def _sizes(allocation: Mapping[str, Any]) -> str:
    if any(isinstance(sizes, Mapping) for sizes in allocation.values()):
        return listed(f"{_sizes(sizes)} in {stratum}" for stratum, sizes in allocation.items())
    return f"{':'.join(allocation)} = {':'.join(map(str, allocation.values()))}"


def _changes(design: Any) -> Iterator[str]:
    """Yield a sentence for each thing that the latest adaptation changed."""
    origin = design.adapted_from
    earlier, later = origin.design, range(origin.after, len(design.analyses))
    if origin.drop:
        verb = "was" if len(origin.drop) == 1 else "were"
        yield f"{listed(origin.drop)} {verb} dropped."
    for i, name in enumerate(design.hypotheses):
        old, new = (
            {
                design.analyses[k]: round(float(each.state.planned.counts[i, i][k]), 1)
                for k in later
                if design.tested[i, k] and not design.stopped[i, k]
            }
            for each in (earlier, design)
        )
        if old != new:
            yield (
                f"The count of {name} is now to be {at_analyses(new)}; it was to be "
                f"{at_analyses(old)}."
            )
    if origin.allocation:
        yield f"Later patients are allocated {_sizes(origin.allocation)}."
    if design.graph != earlier.graph:
        yield "The later analyses have a new graph."
    if origin.reject_at_once:
        yield "An intersection whose conditional error is 1 or more is rejected at once."


def adaptations(design: Any) -> Iterator[str]:
    """Yield a paragraph for each adaptation of a design, and nothing if it has none."""
    for n, each in enumerate(versions(design)[1:]):
        changes = " ".join(_changes(each)) or "No hypothesis was dropped or resized."
        opening = f"The trial was adapted {'again ' if n else ''}after {interim_of(each)}."
        yield f"{opening} {changes}"
