"""The conditional errors of an adapted trial, as numbers and as tables."""

from wpgsd_lab.design.adaptation_in_words import interim_of, versions
from wpgsd_lab.design.design import Design
from wpgsd_lab.inference.adapted_closure import AdaptedClosure, closure_for
from wpgsd_lab.numeric.arrays import Floats
from wpgsd_lab.reports.formatting import rounded
from wpgsd_lab.text_table import TextTable

WHAT_IS_KEPT = (
    "An intersection's conditional error is the chance, under its null and given the interim "
    "results, that the design before the adaptation would have gone on to reject it. The new "
    "bounds spend that chance. It is summed over the groups that are tested apart, so it can "
    "exceed 1, and it is 1 for an intersection that was already rejected."
)


def conditional_errors(design: Design, tolerance: float | None) -> tuple[list[str], Floats]:
    """Return the intersections, and their cumulative conditional errors at the last adaptation."""
    closure = closure_for(design)
    assert isinstance(closure, AdaptedClosure)
    return closure.labels, closure.conditional_error(len(design.analyses), tolerance)


def conditional_error_tables(design: Design, tolerance: float | None) -> list[TextTable]:
    """Return a table of the conditional errors for each adaptation."""
    tables = []
    for each in versions(design)[1:]:
        (labels, errors), after = conditional_errors(each, tolerance), each.adapted_from.after
        rows = [
            [name, *map(rounded, row[after:])] for name, row in zip(labels, errors, strict=True)
        ]
        columns = ["intersection", *(f"by analysis {name}" for name in each.analyses[after:])]
        notes = [WHAT_IS_KEPT] if each is design else []
        tables.append(
            TextTable(f"Conditional error after {interim_of(each)}", columns, rows, 1, notes)
        )
    return tables
