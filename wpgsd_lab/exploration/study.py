"""A symbolic design with its effects, as a function of its parameters."""

import dataclasses
import functools
import inspect
from collections.abc import Mapping
from typing import Any, TypeGuard

import sympy
import xarray as xr

from wpgsd_lab.design.between import in_order, is_matrix
from wpgsd_lab.design.design import Design
from wpgsd_lab.design.effects import EFFECT_KEYWORDS, has_own_effects
from wpgsd_lab.design.plan import read_method
from wpgsd_lab.design.schema import as_plain_data, symbols_within, walk
from wpgsd_lab.errors import InfeasibleError, InputError, unknown
from wpgsd_lab.exact import numbers
from wpgsd_lab.inference.analysis import boundaries_of
from wpgsd_lab.inference.procedure_calls import name_of
from wpgsd_lab.inference.results import BY_BOUND, Result
from wpgsd_lab.planning.power import power, power_of
from wpgsd_lab.planning.simulate_patients import simulate_patients, simulated_patients
from wpgsd_lab.planning.survival_timeline import timeline_of
from wpgsd_lab.procedures.procedure import Procedure
from wpgsd_lab.warning_log import caution, collecting, pass_on, warns_once

# The design keys that a grid point may set, besides the symbols, `procedure` and `_OF_A_RULE`.
DESIGN_KEYS = ("method", "alpha", "look_back")
_OF_A_RULE = ("adapt", "after")
EFFECTS = (*EFFECT_KEYWORDS, "between")
# The number of substituted graphs that are cached. A few suffice unless the graph's symbols vary
# fastest, and a large graph takes megabytes.
_GRAPHS_KEPT = 4
_NO_PATIENTS = (
    "Patients cannot be simulated under a rule, which does not say whether later data come from "
    "more patients or from longer follow-up. Leave patients out, to use the normal model."
)


def _symbolic_fields(rule: Any) -> dict[str, Any]:
    """Return the parameters of a rule that hold symbols. Only a dataclass shows its parameters."""
    fields = dataclasses.fields(rule) if dataclasses.is_dataclass(type(rule)) else ()
    values = {field.name: getattr(rule, field.name) for field in fields if field.init}
    return {name: v for name, v in values.items() if isinstance(v, sympy.Expr) and v.free_symbols}


def _symbols_in(option: Any) -> tuple[str, ...]:
    if callable(option) and (fields := _symbolic_fields(option)):
        return symbols_within(fields)
    return option.symbols if isinstance(option, Design) else symbols_within(option)


def _checked_procedure(procedure: Any) -> Any:
    """Validate the option `procedure`: None, a callable, or a method's name (made canonical)."""
    if isinstance(procedure, str):
        return read_method(procedure).name
    if procedure is not None and not callable(procedure):
        raise InputError(
            f"procedure is {procedure!r}. Give a method's name, or a function like reject. To "
            'compare several, put them in the grid: {"procedure": {"mine": f, "wpgsd": "overall"}}.'
        )
    return procedure


class Study:
    """Bounds and power as a function of a design's symbols, for `sweep` and `optimize`.

    Call it with a value for every symbol, by keyword. A point may also set `method`, `alpha`,
    `look_back`, `procedure`, `adapt` or `after`. It returns the variables of `boundaries` and of
    `power`.

    Parameters
    ----------
    design
        It may hold symbols anywhere: weights, edges, spending, times, counts and effects.
    **options
        As for `power`. Any number among them may be a real SymPy expression, such as
        ``3 * sympy.sqrt(q)``. If neither they nor the design give the effects, only the bounds
        are computed. A survival design also gives the variables of `timeline`. With
        ``patients=True``, `simulate_patients` runs in place of `power`, and takes the options. The
        parameters of a rule may be symbols too, in the package's rules and in any dataclass.

    Attributes
    ----------
    design : Design
        As given.
    options : dict
        As given.
    symbols : tuple of str
        The names of the symbols in both.

    Raises
    ------
    InputError
        If an option is not one of `power`.

    See Also
    --------
    sweep, optimize, load_study

    Notes
    -----
    A `procedure` takes the place of the design's method, and the result's attribute of that
    name says so. The bounds are then that procedure's, or there are none if it declares none.
    Under a rule, they are the bounds of the plan.

    Examples
    --------
    >>> w = sympy.Symbol("w")
    >>> design = wl.example_design().replace(weights=[w, w, 1 - 2 * w])
    >>> wl.Study(design, drift=3)(w=0.25, method="bonferroni").weight.values[0]
    array([0.25, 0.25, 0.5 ])
    """

    def __init__(self, design: Design, **options: Any) -> None:
        if not isinstance(design, Design):
            raise InputError("A Study takes a Design: see load_design and Design.from_dict.")
        if not isinstance(patients := options.get("patients", False), bool):
            raise InputError(
                f"patients is {patients!r}. Give True to simulate them; their number is in the "
                "design's survival.enrolment."
            )
        arguments = inspect.signature(simulate_patients if patients else power).parameters
        known = [name for name in (*arguments, "patients") if name != "design"]
        for key, value in options.items():
            if key == "adapt" and patients:
                raise InputError(_NO_PATIENTS)
            if key not in known:
                raise unknown("option", key, known, "the study")
            if key == "between" and is_matrix(value):
                options[key] = as_plain_data(in_order(value, design.hypotheses).tolist())
            elif key in EFFECTS or isinstance(value, sympy.MatrixBase):
                options[key] = as_plain_data(value)
        _checked_procedure(options.get("procedure"))
        self.design, self.options = design, options
        self.symbols = tuple(sorted(set(design.symbols).union(*map(_symbols_in, options.values()))))

    @warns_once
    def __call__(self, **point: Any) -> xr.Dataset:
        return result_at(self, point).dataset()


def is_plain_study(evaluate: object) -> TypeGuard[Study]:
    """Return True if the callable is a Study whose `__call__` has not been overridden."""
    return isinstance(evaluate, Study) and type(evaluate).__call__ is Study.__call__


def _number(key: str, values: Mapping[str, sympy.Expr], leaf: Any) -> Any:
    """Return an expression's value: exact if it is rational, and otherwise a float."""
    if not isinstance(leaf, sympy.Expr) or leaf.is_Rational:
        return leaf
    # An exact power such as (13/20)**(12347/100000) would be worked out in integers.
    exponents = {s for part in leaf.atoms(sympy.Pow) for s in part.exp.free_symbols}
    swaps = {s: values[s.name] for s in leaf.free_symbols if s.name in values}
    try:
        value = leaf.xreplace({s: v.evalf() if s in exponents else v for s, v in swaps.items()})
        real = value.is_real
    except (TypeError, ValueError):  # as from comparing a complex number
        real = False
    if not real:
        raise InfeasibleError(f"{key} is {leaf}, which is not a finite, real number here.")
    return value if value.is_Rational else float(value)


@functools.lru_cache(maxsize=_GRAPHS_KEPT)
def _with_graph(
    _identity: int, design: Design, values: tuple[sympy.Expr, ...]
) -> tuple[Design, list[Warning]]:
    """Return the design with values for the graph's symbols, and the warnings that this gave.

    `_identity` is the design's id. It stops the cache from confusing designs that compare equal.
    """
    with collecting() as cautions:
        return design.subs(dict(zip(design.graph.symbols, values, strict=True))), cautions


def _at_values(design: Design, values: Mapping[str, sympy.Expr]) -> Design:
    """Return the design with values in place of its symbols.

    The graph is substituted first and cached, so points that share a graph derive its weights
    once.
    """
    if in_graph := tuple(values[name] for name in design.graph.symbols):
        design, cautions = _with_graph(id(design), design, in_graph)
        pass_on(cautions)
    if design.symbols:
        return design.subs({name: values[name] for name in design.symbols})
    return design


def at_point(study: Study, point: Mapping[str, Any]) -> tuple[Design, dict[str, Any]]:
    """Return the numeric design and the options of `power` at a point."""
    known = (*study.symbols, *DESIGN_KEYS, "procedure", *_OF_A_RULE)
    for name in point:
        if name not in known:
            raise unknown("parameter", name, known, "the study")
    for name in study.symbols:
        if name not in point:
            raise InputError(f"The symbol {name} has no value. Add it to the parameters.")
    values = {name: numbers.exact(point[name], f"The value of {name}") for name in study.symbols}
    changes = {key: value for key, value in point.items() if key not in values}

    options = study.options | {key: changes.pop(key) for key in _OF_A_RULE if key in changes}
    if options.get("adapt", ...) is None:  # a point without a rule, beside others that have one
        options = {key: value for key, value in options.items() if key not in _OF_A_RULE}
    elif "adapt" in options and options.get("patients"):
        raise InputError(_NO_PATIENTS)
    for key, option in options.items():
        if isinstance(option, Design):
            options[key] = _at_values(option, values)
        elif callable(option) and (fields := _symbolic_fields(option)):
            for name in set(symbols_within(fields)) - values.keys():
                raise InputError(
                    f"The symbol {name} is in a value of the grid. Give that {key} to the Study."
                )
            at_values = walk(functools.partial(_number, key, values), fields)
            options[key] = dataclasses.replace(option, **at_values)
        elif key in EFFECTS or _symbols_in(option):
            options[key] = walk(functools.partial(_number, key, values), option)
    procedure = _checked_procedure(changes.pop("procedure", options.pop("procedure", None)))
    if procedure is not None:
        options["procedure"] = procedure
    if isinstance(procedure, str) and changes.get("method", procedure) != procedure:
        caution(
            UserWarning(
                f"The procedure {procedure!r} takes the place of the method, so every value of "
                "method gives its results. Leave out one of the two."
            )
        )
    design = _at_values(study.design, values)
    return design.replace(**changes) if changes else design, options


def _declared_bounds(design: Design, procedure: Any) -> Result:
    """Return the bounds that a procedure declares, or an empty result if it declares none."""
    if not (isinstance(procedure, Procedure) and procedure.boundaries):
        return Result(design, len(design.analyses), {})
    bounds = procedure.boundaries(design).sel(hypothesis=list(design.hypotheses))
    variables = {
        str(name): (tuple(map(str, array.dims)), array.values)
        for name, array in bounds.data_vars.items()
        if set(array.dims) <= set(BY_BOUND)
    }
    return Result(design, len(design.analyses), variables, bounds.intersection.values.tolist())


def has_effects(study: Study) -> bool:
    """Return True if the study computes power: its options or its design give effects."""
    return bool(study.options.keys() - {"procedure"} or has_own_effects(study.design))


def estimate(design: Design, options: Mapping[str, Any]) -> Result:
    """Return the power that the options ask for, and for a survival plan the analysis dates."""
    rest = {key: value for key, value in options.items() if key != "patients"}
    result = (simulated_patients if options.get("patients") else power_of)(design, **rest)
    as_planned = not (design.analyses_held or design.adapted_from or options.get("adapt"))
    if design.survival and as_planned:
        return dataclasses.replace(
            result, variables=timeline_of(design).variables | result.variables
        )
    return result


def result_at(study: Study, point: Mapping[str, Any]) -> Result:
    """Return the bounds and the power at a point, as plain arrays."""
    design, options = at_point(study, point)
    procedure = options.get("procedure")
    if has_effects(study) or "adapt" in options:
        result = estimate(design, options)
    else:
        ran = design.replace(method=procedure) if isinstance(procedure, str) else design
        result = Result(ran, len(design.analyses), {})
    if callable(procedure):
        bounds, procedure = _declared_bounds(design, procedure), name_of(procedure)
    else:
        bounds, procedure = boundaries_of(result.design, None), procedure or result.procedure
    variables = bounds.variables | result.variables
    if not variables:
        raise InputError(
            f"The procedure {procedure} declares no bounds, so the study needs effects, like "
            "drift=3."
        )
    return dataclasses.replace(
        result, variables=variables, intersections=bounds.intersections, procedure=procedure
    )
