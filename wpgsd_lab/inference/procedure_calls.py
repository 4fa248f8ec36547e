"""The type of a user's testing procedure, and how to name and call such a procedure safely."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from wpgsd_lab.design.design import Design
from wpgsd_lab.errors import InputError
from wpgsd_lab.numeric.arrays import Bools, Floats

Reject: TypeAlias = Callable[[Design, Floats], Any]


def name_of(function: object) -> str:
    """Return a function's name for messages, or the class name of a callable object."""
    return str(getattr(function, "__name__", type(function).__name__))


def rejections(procedure: Reject, design: Design, p: Floats) -> Bools:
    """Call a procedure on a copy of `p`, and check that it returns decisions of the same shape."""
    answer = np.asarray(procedure(design, p.copy(order="K")))
    zeros_and_ones = answer.dtype.kind in "iu" and np.isin(answer, (0, 1)).all()
    if answer.shape != p.shape or not (answer.dtype == bool or zeros_and_ones):
        raise InputError(
            f"{name_of(procedure)} returned {answer.dtype} of shape {answer.shape}. A procedure "
            f"returns booleans in the shape of p, (trial, hypothesis, analysis) = {p.shape}."
        )
    return answer.astype(bool, copy=False)
