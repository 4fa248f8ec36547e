"""The class `Procedure`, and procedures that are built-in methods or variants of them."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, TypeVar

import xarray as xr
from numpy.typing import ArrayLike

from wpgsd_lab.design.design import Design, require_design
from wpgsd_lab.design.plan import read_method
from wpgsd_lab.errors import InputError
from wpgsd_lab.exact import labels
from wpgsd_lab.exact.graph import by_position
from wpgsd_lab.exact.numbers import Number
from wpgsd_lab.exact.weights import IntersectionWeights, Weighting, checked_weights
from wpgsd_lab.inference import analysis
from wpgsd_lab.inference.p_value_input import Observed, read_trials
from wpgsd_lab.inference.procedure_calls import (
    Reject,
    caution_if_misnamed,
    name_of,
    rejections,
)
from wpgsd_lab.inference.procedure_inputs import STAGE_INPUTS
from wpgsd_lab.inference.results import Result
from wpgsd_lab.inference.stagewise_results import require_no_pooled_results
from wpgsd_lab.numeric.arrays import Bools, Floats
from wpgsd_lab.numeric.methods import METHODS, MethodName
from wpgsd_lab.numeric.spending_formulas import SpendingFunction
from wpgsd_lab.procedures.domain import Domain
from wpgsd_lab.warning_log import warns_once

ANY_DESIGN = Domain()
F = TypeVar("F", bound=Callable[..., object])


@dataclass(frozen=True, repr=False)
class Procedure:
    """A multiple testing procedure. Call it as you would `reject`.

    Any callable with that signature is a procedure already. Wrap it in this class to state its
    domain, or to declare bounds and p-values so that more checks apply.

    Parameters
    ----------
    reject : callable
        From a design and p-values (trial, hypothesis, analysis) to booleans of that shape. The
        p-values are NaN where no test is planned, and 1 where a planned test was called off. To get
        other inputs in that shape, give it required keyword-only parameters named `z`, `stage_z`
        or `stage_p`; it may then leave out p. With one analysis it may return (trial, hypothesis).
    domain : Domain, optional
        The designs that the procedure is meant for. Other designs are refused.
    boundaries : callable, optional
        From a design to a Dataset with `p_bound`, like that of `boundaries`.
    analyze : callable, optional
        From a design and one trial's p-values to a Dataset with `adjusted_p`, like `analyze`.
    name : str, optional
        The name shown in reports. By default it is the name of the function `reject`.
    local_decisions : callable, optional
        For a closed test: from a design and p-values to where each intersection crosses, as
        booleans (intersection, analysis, trial).
    method : str, optional
        The name of the built-in method, if the procedure is a built-in method.

    See Also
    --------
    from_local_test, from_bounds, from_weights, from_spending : Build a procedure from one part.
    verify : Searches for faults in a procedure.

    Notes
    -----
    `z` holds the cumulative Z statistics. `stage_z` holds the standard normal statistic of the data
    added since the hypothesis's previous test, and `stage_p` its p-value. They are derived from
    the p-values, unless the call supplies them, as in ``procedure(design, p, stage_z=...)``.

    A parameter `adaptation` receives the `Adaptation` that a rule made, or else None. For a design
    from `adapt`, such a function is called as under a rule, with the plan and the `Adaptation`,
    unless the procedure declares `boundaries`. Any other function receives the adapted design.

    Examples
    --------
    >>> def at_the_end(design, p):
    ...     last = np.arange(p.shape[2]) == len(design.analyses) - 1
    ...     return (p <= design.alpha / p.shape[1]) & last
    >>> procedure = wl.Procedure(at_the_end, domain=wl.Domain(skipped_analyses=False))
    >>> procedure(wl.example_design(), [[[0.001, 0.001], [0.5, 0.5], [0.5, 0.5]]])[0, 0]
    array([False,  True])
    >>> def twice_significant(design, *, stage_p):
    ...     return np.cumsum(stage_p <= 0.05, axis=2) >= 2
    >>> p = [[[0.04, 0.001], [0.001, 0.001], [0.5, 0.5]]]
    >>> wl.Procedure(twice_significant)(wl.example_design(), p)[0, :, -1]
    array([ True, False, False])
    """

    reject: Reject
    _: KW_ONLY
    domain: Domain = ANY_DESIGN
    boundaries: Callable[[Design], xr.Dataset] | None = None
    analyze: Callable[[Design, Observed], xr.Dataset] | None = None
    name: str = ""
    local_decisions: Callable[[Design, Floats], Bools] | None = None
    method: MethodName | None = None
    _relays_inputs: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if not callable(self.reject):
            raise InputError(
                f"A procedure is a function of (design, p), and {self.reject!r} is not."
            )
        caution_if_misnamed(self.reject)  # now, since `verify` hides the warnings of each call
        for attribute in ("name", "__name__"):
            object.__setattr__(self, attribute, self.name or name_of(self.reject))
        # Make `boundaries` and `analyze` check the domain. `dataclasses.replace` passes in
        # functions that are already wrapped, so remove any earlier wrapper first.
        for attribute in ("boundaries", "analyze"):
            declared = getattr(self, attribute)
            if declared:
                inner = declared.function if isinstance(declared, _InDomain) else declared
                object.__setattr__(self, attribute, _InDomain(inner, self.domain, self.name))

    def __repr__(self) -> str:
        return f"<procedure {self.name}>"

    @warns_once
    def __call__(self, design: Design, p: ArrayLike, **supplied: Any) -> Bools:
        require_domain(self.domain, self.name, design)
        trials = read_trials(design, p)
        if not design.observed.projected and supplied.keys().isdisjoint(STAGE_INPUTS):
            require_no_pooled_results(design, trials.shape[2])
        # Declared bounds are those of the design given, so their procedure keeps that design.
        return rejections(self.reject, design, trials, bool(self.boundaries), **supplied)


@dataclass(frozen=True)
class _InDomain:
    """A wrapper of `boundaries` or `analyze` that refuses designs outside a procedure's domain."""

    function: Callable[..., xr.Dataset]
    domain: Domain
    name: str

    @warns_once
    def __call__(self, design: Design, *args: Any, **kwargs: Any) -> xr.Dataset:
        require_domain(self.domain, self.name, design)
        return self.function(design, *args, **kwargs)


def require_domain(domain: Domain, name: str, design: Design) -> None:
    """Raise an InputError if the design is outside the domain of the procedure called `name`."""
    require_design(design)
    reason = domain.excludes(design)
    if reason:
        raise InputError(f"The design is outside the domain of {name}: {reason}.")


def _variant(
    name: str,
    domain: Domain,
    adapt: Callable[[Design], Design] = lambda design: design,
    weigh: Callable[[Design], Weighting | None] = lambda design: None,
    method: MethodName | None = None,
) -> Procedure:
    """Return a procedure that runs the built-in closed test on a modified design.

    `adapt` returns the design to test. `weigh` returns intersection weights to use in place of the
    graph's weights, or None to keep the graph's.
    """

    def labelled(result: Result, design: Design, weighting: Weighting | None) -> xr.Dataset:
        """Return the dataset, marked with the procedure's name if anything was modified."""
        unmodified = result.design is design and weighting is None
        return (result if unmodified else replace(result, procedure=name)).dataset()

    def reject(design: Design, p: Floats) -> Bools:
        return analysis.rejections_of(adapt(design), p, None, weigh(design))

    def boundaries(design: Design) -> xr.Dataset:
        weighting = weigh(design)
        return labelled(analysis.boundaries_of(adapt(design), None, weighting), design, weighting)

    def analyze(design: Design, p: Observed) -> xr.Dataset:
        weighting = weigh(design)
        return labelled(analysis.analysis_of(adapt(design), p, None, weighting), design, weighting)

    return Procedure(
        reject, domain=domain, boundaries=boundaries, analyze=analyze, name=name, method=method
    )


def _under(method: MethodName, design: Design) -> Design:
    """Return the design with its method set to `method`."""
    return design if design.method == method else design.replace(method=method)


def builtin(method: MethodName | None = None) -> Procedure:
    """Return a built-in method as a procedure, which overrides the method that a design names.

    Parameters
    ----------
    method : {"bonferroni", "fixed", "overall", "separate"}, optional
        By default, the method that each design names is used, as in `reject`.

    Returns
    -------
    Procedure

    Examples
    --------
    >>> wl.builtin("bonferroni").boundaries(wl.example_design()).attrs["method"]
    'bonferroni'
    """
    if method is None:
        return _variant("reject", ANY_DESIGN)
    chosen = read_method(method)
    # The method "fixed" needs `cumulative_alpha`, which only designs of that method have.
    domain = ANY_DESIGN if chosen.spending_key == "spending" else Domain(methods=[chosen.name])
    return _variant(chosen.name, domain, functools.partial(_under, chosen.name), method=chosen.name)


def as_procedure(procedure: Reject | str) -> Procedure:
    """Return a Procedure, given a Procedure, the name of a built-in method or a function."""
    if isinstance(procedure, Procedure):
        return procedure
    if isinstance(procedure, str):
        return builtin(read_method(procedure).name)
    return builtin() if procedure is analysis.reject else Procedure(procedure)


def from_spending(function: SpendingFunction, *, domain: Domain = ANY_DESIGN) -> Procedure:
    """Make a procedure of the design's method, with another spending function.

    Parameters
    ----------
    function : callable
        f(t, alpha), which takes the place of the design's spending functions.
    domain : Domain, optional
        The designs that the procedure is meant for. The method "fixed" is always excluded.

    Returns
    -------
    Procedure

    Examples
    --------
    >>> cubic = wl.from_spending(lambda t, alpha: alpha * t**3)
    >>> cubic.boundaries(wl.example_design()).alpha_spent.values[0]
    array([0.003125, 0.025   ])
    """
    methods = [name for name in domain.methods if METHODS[name].spending_key == "spending"]
    return _variant(
        name_of(function),
        replace(domain, methods=methods),
        adapt=lambda design: design.replace(spending=function),
    )


def from_weights(
    strategy: Callable[[Design, tuple[str, ...]], Sequence[Number] | Mapping[str, Number]],
    *,
    domain: Domain = ANY_DESIGN,
) -> Procedure:
    """Make a procedure of the design's method, with weights that need not come from a graph.

    Parameters
    ----------
    strategy : callable
        From a design and the names of an intersection's members to their weights, as a list or by
        name. They must not be negative, and must sum to at most 1.
    domain : Domain, optional
        The designs that the procedure is meant for.

    Returns
    -------
    Procedure

    See Also
    --------
    prove : Shows that symbolic weights are valid.

    Examples
    --------
    >>> equal = wl.from_weights(lambda design, members: [1 / len(members)] * len(members))
    >>> equal.boundaries(wl.example_design()).weight.sel(intersection="H1 & H3").values
    array([0.5, 0. , 0.5])
    """

    def weigh(design: Design) -> IntersectionWeights:
        rows = {}
        for members in labels.intersections(len(design.hypotheses)):
            names = tuple(design.hypotheses[i] for i in members)
            label = " & ".join(names)
            listed = by_position(strategy(design, names), names, f"the weights of {label}")
            where = f"In {label}, the weight"
            rows[members] = checked_weights(listed, names, f"{where} of", f"{where}s")
        return IntersectionWeights(design.hypotheses, rows)

    return _variant(name_of(strategy), domain, weigh=weigh)


def named(name: str) -> Callable[[F], F]:
    """Return a decorator that sets a function's `__name__`, which becomes the procedure's name."""

    def rename(function: F) -> F:
        function.__name__ = name
        return function

    return rename


def described(procedure: Procedure, docstring: str) -> Procedure:
    """Attach a docstring to a procedure, for `help` and the API reference, and return it."""
    object.__setattr__(procedure, "__doc__", inspect.cleandoc(docstring))
    return procedure
