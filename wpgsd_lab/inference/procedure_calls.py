"""The type of a user's testing procedure, and how to name and call such a procedure safely."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from wpgsd_lab.design.design import Design
from wpgsd_lab.errors import AssumptionWarning, InputError, unknown
from wpgsd_lab.inference.as_under_a_rule import as_under_a_rule
from wpgsd_lab.inference.procedure_inputs import INPUT_NAMES, INPUTS, Trials
from wpgsd_lab.numeric.arrays import Bools, Floats
from wpgsd_lab.warning_log import caution

# A function of a design, p-values and any of `INPUT_NAMES`.
Reject: TypeAlias = Callable[..., Any]
F = TypeVar("F", bound=Callable[..., object])


def name_of(function: object) -> str:
    """Return a function's name for messages, or the class name of a callable object."""
    return str(getattr(function, "__name__", type(function).__name__))


def relays_inputs(function: F) -> F:
    """Mark a wrapper of a user's function, which is given every supplied input to pass on."""
    function._relays_inputs = True  # type: ignore[attr-defined]
    return function


def _parameters(function: Reject) -> tuple[list[inspect.Parameter], list[inspect.Parameter]]:
    """Return the parameters that take the design and p, and the other required parameters."""
    try:
        # A decorator may itself fill the parameters of what it wraps, so only its own count.
        listed = list(inspect.signature(function, follow_wrapped=False).parameters.values())
    except (TypeError, ValueError):  # some compiled functions have no signature
        return [], []
    leading = [q for q in listed[:2] if q.kind not in (q.KEYWORD_ONLY, q.VAR_KEYWORD)]
    named = [q for q in listed[len(leading) :] if q.kind not in (q.VAR_POSITIONAL, q.VAR_KEYWORD)]
    return leading, [q for q in named if q.default is q.empty]


def inputs_of(function: Reject) -> set[str]:
    """Return the names of the inputs that a function asks for, beside the p-values."""
    return {parameter.name for parameter in _parameters(function)[1]}


def _misnamed(function: Reject, leading: list[inspect.Parameter]) -> str | None:
    """Return a message if the parameter that takes the p-values is named for another input."""
    if len(leading) < 2 or leading[1].name not in INPUTS:
        return None
    first, second = (parameter.name for parameter in leading)
    return (
        f"The second parameter of {name_of(function)} is named {second}, but a second positional "
        f"parameter receives the p-values. To receive {second}, write ({first}, *, {second}). "
        "Otherwise name it p."
    )


def caution_if_misnamed(function: Reject) -> None:
    """Warn if a function of two parameters seems to expect another input in place of p."""
    leading, further = _parameters(function)
    if not further and (message := _misnamed(function, leading)):
        caution(AssumptionWarning(message))


class Request(NamedTuple):
    """What a user's function asks for: p or not, and inputs by position and by keyword."""

    function: Reject
    takes_p: bool
    positional: tuple[str, ...]
    keywords: tuple[str, ...]

    @classmethod
    def of(cls, function: Reject) -> "Request":
        """Read a function's signature. Its required parameters after the first two name inputs."""
        leading, further = _parameters(function)
        for parameter in further:
            if parameter.name not in INPUT_NAMES:
                error = unknown("input", parameter.name, INPUT_NAMES, name_of(function))
                raise InputError(
                    f"{error} The p-values go to the second positional parameter, and any other "
                    "parameter needs a default."
                )
        if message := _misnamed(function, leading):
            if further:
                raise InputError(message)
            caution(AssumptionWarning(message))
        open_ended = any(q.kind is q.VAR_POSITIONAL for q in leading)
        return cls(
            function,
            len(leading) == 2 or open_ended or not further,
            tuple(q.name for q in further if q.kind is not q.KEYWORD_ONLY),
            tuple(q.name for q in further if q.kind is q.KEYWORD_ONLY),
        )

    def call(self, first: object, trials: Trials, copy: Callable[[Floats], Floats]) -> Any:
        """Call the function on `first`, and on what `copy` makes of each array that it asks for."""
        arrays = [copy(trials.p)] if self.takes_p else []
        arrays += [trials.copy_of(name, copy) for name in self.positional]
        keywords = {name: trials.copy_of(name, copy) for name in self.keywords}
        return self.function(first, *arrays, **keywords)


def rejections(
    procedure: Reject, design: Design, p: Floats, as_given: bool = False, /, **supplied: Any
) -> Bools:
    """Call a procedure on copies of its inputs, and return its decisions in the shape of `p`.

    `supplied` holds any of `INPUT_NAMES` that are not to be derived from the p-values. The
    procedure receives only those that it asks for. If it asks for `adaptation`, it receives an
    adapted design as the plan and that input, unless the design is to be passed `as_given`.
    """
    if not as_given and supplied.get("adaptation") is None and "adaptation" in inputs_of(procedure):
        design, made = as_under_a_rule(design, p, name_of(procedure))
        supplied |= made
    if getattr(procedure, "_relays_inputs", False) is True:
        answer = procedure(design, p.copy(order="K"), **supplied)
    else:
        trials = Trials(design, p, supplied)
        answer = Request.of(procedure).call(design, trials, lambda array: array.copy(order="K"))
    answer = np.asarray(answer)
    fault = f"{name_of(procedure)} returned {answer.dtype} of shape {answer.shape}."
    if answer.shape == p.shape[:2]:
        if len(design.analyses) > 1:
            raise InputError(
                f"{fault} That does not say at which of the design's {len(design.analyses)} "
                "analyses a hypothesis is rejected. A procedure returns booleans in the shape of "
                "p, (trial, hypothesis, analysis). If this one is for one analysis, verify it with "
                "domain=wl.Domain(analyses=1)."
            )
        answer = answer[:, :, None]
    zeros_and_ones = answer.dtype.kind in "iu" and np.isin(answer, (0, 1)).all()
    if answer.shape != p.shape or not (answer.dtype == bool or zeros_and_ones):
        raise InputError(
            f"{fault} A procedure returns booleans in the shape of p, (trial, hypothesis, "
            f"analysis) = {p.shape}."
        )
    return np.asarray(answer, bool)
