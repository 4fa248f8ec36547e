"""The designs that a procedure claims to be valid for."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np

from wpgsd_lab.design.design import Design
from wpgsd_lab.errors import InputError, unknown
from wpgsd_lab.exact.graph import Graph
from wpgsd_lab.generators.features import ALPHAS, CHANGING_OVERLAP, FEATURES, Features, Value
from wpgsd_lab.numeric.methods import METHOD_NAMES, MethodName

if TYPE_CHECKING:
    from hypothesis.strategies import SearchStrategy

_SIZES = ("hypotheses", "analyses")
# `verify` tries the upper end of a stated range only up to this size, because each further
# hypothesis doubles the number of intersections.
_LARGEST_TRIED = 10
# The options of a domain that must be True or False.
_SWITCHES = (
    *("negative_correlation", "equal_weights", "blocks"),
    *("skipped_analyses", "equal_information", "ordered"),
)


def size_range(limit: int | tuple[int, int] | None) -> tuple[int, float]:
    """Return a domain's limit on the number of hypotheses or analyses as (fewest, most)."""
    if limit is None:
        return 1, math.inf
    return limit if isinstance(limit, tuple) else (limit, limit)


def _equal_information(design: Design) -> bool:
    """Return True if the hypotheses tested at each analysis have equal information fractions.

    Differences below 1e-9 are taken to be rounding.
    """
    information = np.where(design.tested, design.information, np.nan)
    if design.adapted_from:  # those that were stopped have no later information to compare
        information = information[~design.stopped.any(axis=1)]
        if not information.size:
            return True
    fractions = np.ma.masked_invalid(information / np.nanmax(information, axis=1, keepdims=True))
    return bool((fractions.max(axis=0) - fractions.min(axis=0)).max() < 1e-9)


@dataclass(frozen=True, kw_only=True)
class Domain:
    """The designs that a procedure is meant for.

    The procedure refuses any other design, and `verify` searches only within the domain.

    Parameters
    ----------
    hypotheses, analyses : int or (int, int), optional
        An exact number, or a range (fewest, most). By default any, and `verify` then tries up
        to 8 hypotheses and 6 analyses. If a range goes further, its ends are tried too, up to 10.
    negative_correlation : bool
        Whether statistics may be negatively correlated, within or between blocks.
    equal_weights : bool
        Whether every intersection must weight its members equally.
    blocks, skipped_analyses : bool
        Whether a design may have several blocks, and hypotheses that skip analyses.
    methods : list of str
        The design's methods that the procedure can work from.
    alphas : list of float
        The levels that the search tries; counterexamples shrink towards the first. Other
        levels are not refused.
    equal_information : bool
        Whether all hypotheses must have the same information fraction at each analysis.
    ordered : bool
        Whether the order of the hypotheses has a meaning, as in gatekeeping. It excludes no
        design, but the check "relabelling" then does not apply.
    predicate : callable, optional
        A function of a design that returns True if the procedure is meant for it. A refusal
        quotes the first line of its docstring. Prefer the other options where possible:
        `verify` builds designs that satisfy them, but can only discard designs that fail a
        predicate.

    Raises
    ------
    InputError
        If an option has the wrong form.

    See Also
    --------
    Procedure : Joins a domain to a procedure.
    verify : Searches a domain.

    Examples
    --------
    >>> pairs = wl.Domain(hypotheses=2, predicate=lambda design: design.look_back)
    >>> pairs.excludes(wl.example_design())
    'it has 3 hypotheses, and the domain has hypotheses=2'
    """

    hypotheses: int | tuple[int, int] | None = None
    analyses: int | tuple[int, int] | None = None
    negative_correlation: bool = True
    equal_weights: bool = False
    blocks: bool = True
    skipped_analyses: bool = True
    methods: Sequence[MethodName] = METHOD_NAMES
    alphas: Sequence[float] = ALPHAS
    equal_information: bool = False
    ordered: bool = False
    predicate: Callable[[Design], bool] | None = None

    def __post_init__(self) -> None:
        for name in _SIZES:
            ends = size_range(getattr(self, name))
            numbers = len(ends) == 2 and isinstance(ends[0], int) and isinstance(ends[1], Real)
            if not (numbers and 1 <= ends[0] <= ends[1]):
                raise InputError(
                    f"The domain's {name} must be a number from 1, or a pair (fewest, most)."
                )
        for name in ("methods", "alphas"):
            if not isinstance(getattr(self, name), list | tuple) or not getattr(self, name):
                raise InputError(f"The domain's {name} must be a list of at least one.")
            object.__setattr__(self, name, tuple(dict.fromkeys(getattr(self, name))))
        for method in self.methods:
            if method not in METHOD_NAMES:
                raise unknown("method", method, METHOD_NAMES, "the domain")
        if not all(isinstance(alpha, Real) and 0 < alpha < 1 for alpha in self.alphas):
            raise InputError("The domain's alphas must be numbers between 0 and 1, like 0.025.")
        for name in _SWITCHES:
            if getattr(self, name) not in (True, False):
                raise InputError(f"The domain's {name} must be True or False.")
        if self.predicate is not None and not callable(self.predicate):
            raise InputError("The domain's predicate must be a function of a design.")

    def excludes(self, design: Design) -> str | None:
        """Say why a design is outside the domain.

        Parameters
        ----------
        design : Design
            A design without free symbols. If it was adapted, its plan must be inside too.

        Returns
        -------
        str or None
            The reason, or None if the design is inside.
        """
        for name, count in zip(_SIZES, design.tested.shape, strict=True):
            fewest, most = size_range(getattr(self, name))
            if not fewest <= count <= most:
                return f"it has {count} {name}, and the domain has {name}={getattr(self, name)}"
        if design.method not in self.methods:
            return f"its method is {design.method!r}"
        if not self.blocks and len(design.blocks) > 1:
            return "it has several blocks"
        if not self.skipped_analyses and not design.tested.all():
            return "a hypothesis skips an analysis"
        if not self.negative_correlation and (design.correlation.to_numpy() < 0).any():
            return "it has a negative correlation"
        if self.equal_weights and any(
            len(set(w)) > 1 for _, w in design.graph.intersection_weights().by_index()
        ):
            return "an intersection has unequal weights"
        if self.equal_information and not _equal_information(design):
            return "its hypotheses have different information fractions"
        if self.predicate is not None and not self.predicate(design):
            if fault := getattr(self.predicate, "fault", None):  # the library's can give a cause
                return str(fault(design))
            meaning = (inspect.getdoc(self.predicate) or "").partition("\n")[0].rstrip(".")
            quoted = f" ({meaning})" if meaning and inspect.isroutine(self.predicate) else ""
            return f"the domain's predicate is false for it{quoted}"
        if design.adapted_from and (reason := self.excludes(design.adapted_from.design)):
            return f"before its adaptation, {reason}"
        return None

    def features(self) -> Features:
        """List the values of each feature of a design that `verify` sets out to cover.

        Returns
        -------
        dict
            Tuples of values by feature, the plainest first. A predicate may refuse some.
        """
        # Collect the values of each feature that would put a design outside the domain.
        barred: dict[str, Sequence[Value]] = {}
        if not self.negative_correlation:
            barred["correlation"] = ["negative"]
        if self.equal_weights:
            barred["weights"] = ["unequal", "one large", "some zero"]
            barred["graph"] = [g for g in FEATURES["graph"] if g not in ("holm", "no edges")]
        if not self.blocks:
            barred["blocks"] = FEATURES["blocks"][1:]
        if self.equal_information:
            barred |= {
                "spacing": ["by hypothesis", *CHANGING_OVERLAP],
                "skipped analysis": ["last"],
            }
        if not self.skipped_analyses:
            barred["skipped analysis"] = FEATURES["skipped analysis"][1:]
        barred["method"] = [method for method in METHOD_NAMES if method not in self.methods]
        features = {
            name: tuple(value for value in values if value not in barred.get(name, ()))
            for name, values in FEATURES.items()
        }
        for name in _SIZES:
            limit = getattr(self, name)
            if limit is not None:
                fewest, most = size_range(limit)
                inside = [int(n) for n in FEATURES[name] if fewest <= int(n) <= most]
                ends = [fewest, max(fewest, int(min(most, _LARGEST_TRIED)))]
                features[name] = tuple(sorted({*inside, *ends}))
        return features | {"alpha": tuple(map(float, self.alphas))}

    def designs(self) -> SearchStrategy[Design]:
        """Make a Hypothesis strategy for designs in the domain.

        Returns
        -------
        hypothesis.strategies.SearchStrategy
            Like `strategies.designs`. Where any size will do, it draws up to 4 hypotheses and
            3 analyses.
        """
        from hypothesis import strategies as st  # here, so that a sweep's workers do not load it

        from wpgsd_lab.generators import design_strategies

        def size(
            limit: int | tuple[int, int] | None, usual: SearchStrategy[int]
        ) -> SearchStrategy[int]:
            return usual if limit is None else st.integers(*map(int, size_range(limit)))

        sizes = size(self.hypotheses, design_strategies.FEW_HYPOTHESES)
        equal = st.builds(Graph.holm, sizes) | st.builds(Graph.bonferroni, sizes)
        any_graph = design_strategies.graphs(hypotheses=sizes)

        def sometimes(allowed: bool) -> SearchStrategy[bool]:
            return design_strategies.SOMETIMES if allowed else st.just(False)

        return design_strategies.designs(
            graphs=equal if self.equal_weights else any_graph,
            analyses=size(self.analyses, design_strategies.FEW_ANALYSES),
            methods=st.sampled_from(self.methods),
            alphas=st.sampled_from(self.alphas),
            negative=sometimes(self.negative_correlation),
            blocks=sometimes(self.blocks),
            skipped=sometimes(self.skipped_analyses),
        ).filter(lambda design: self.excludes(design) is None)
