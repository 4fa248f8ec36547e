"""What every caller of a user's procedure may expect of it."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from wpgsd_lab.design.design import Design
from wpgsd_lab.errors import InputError
from wpgsd_lab.numeric.arrays import Bools, Floats

Reject: TypeAlias = Callable[[Design, Floats], Any]


def name_of(function: object) -> str:
    return str(getattr(function, "__name__", type(function).__name__))


def rejections(procedure: Reject, design: Design, p: Floats) -> Bools:
    """Call a procedure on its own copy of `p`, and refuse an answer that is not decisions."""
    answer = np.asarray(procedure(design, p.copy(order="K")))
    whole = answer.dtype.kind in "iu" and np.isin(answer, (0, 1)).all()
    if answer.shape != p.shape or not (answer.dtype == bool or whole):
        raise InputError(
            f"{name_of(procedure)} returned {answer.dtype} of shape {answer.shape}. A procedure "
            f"returns booleans in the shape of p, (trial, hypothesis, analysis) = {p.shape}."
        )
    return answer.astype(bool, copy=False)
