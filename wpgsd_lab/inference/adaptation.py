"""`Adaptation`, which says what a rule chose at an interim analysis in each of many trials."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from wpgsd_lab.design.design import Design
from wpgsd_lab.errors import InputError
from wpgsd_lab.numeric.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Adaptation:
    """What a rule chose at an interim analysis, in each of many trials.

    A rule is a function of a design and the p-values so far, as (trial, hypothesis, analysis), that
    returns an `Adaptation`. A procedure receives it by naming a parameter `adaptation`. Both fields
    are then whole arrays, and `p` is filled in. Without a rule, the procedure receives None.

    Parameters
    ----------
    keep : array_like of bool, optional
        Which hypotheses go on, as (trial, hypothesis). By default all do.
    growth : array_like, optional
        For each trial, the factor on all the data that were planned to come later. By default 1.
    p : numpy.ndarray, optional
        The p-values that the rule saw. A rule leaves this out.

    See Also
    --------
    power : Simulates trials under a rule, given as `adapt`.

    Examples
    --------
    >>> def double_the_best(design, p):
    ...     latest = p[:, :, -1]
    ...     return wl.Adaptation(keep=latest == latest.min(axis=1, keepdims=True), growth=2)
    >>> double_the_best(wl.example_design(), np.array([[[0.2], [0.01], [0.3]]])).keep
    array([[False,  True, False]])
    """

    keep: Any = True
    growth: Any = 1.0
    _: KW_ONLY
    p: Any = None

    @property
    def after(self) -> int:
        """The number of analyses that had been held when the rule chose."""
        if self.p is None:
            raise InputError("This Adaptation has no p-values, so its analysis is not known.")
        return int(np.shape(self.p)[2])


Rule: TypeAlias = Callable[[Design, Floats], Adaptation]


def _spread(value: ArrayLike, shape: tuple[int, ...], kinds: str, wanted: str) -> Any:
    """Return a copy of a field in its full shape. It may lack the dimension of the trials."""
    array = np.asarray(value)
    if array.dtype.kind not in kinds or array.shape not in (shape, shape[1:], ()):
        raise InputError(f"{wanted} = {shape}; it is {array.dtype} of shape {array.shape}.")
    return np.broadcast_to(array, shape).copy()


def checked_adaptation(chosen: object, p: Floats) -> Adaptation:
    """Return a rule's answer with whole arrays, and with the p-values `p` that the rule saw."""
    if not isinstance(chosen, Adaptation):
        raise InputError(
            f"A rule returns wl.Adaptation(keep=..., growth=...), not {type(chosen).__name__}."
        )
    keep = _spread(chosen.keep, p.shape[:2], "b", "keep must be booleans (trial, hypothesis)")
    growth = _spread(chosen.growth, p.shape[:1], "fiu", "growth must be numbers (trial,)")
    if (wrong := ~((growth > 0) & np.isfinite(growth))).any():
        raise InputError(
            f"growth is {growth[wrong][0]:g} in some trial. Give a finite factor above 0. To end a "
            "trial, keep no hypothesis."
        )
    return Adaptation(keep, growth.astype(float), p=p)


def of_trials(adaptation: Adaptation, chosen: slice | Ints | Bools) -> Adaptation:
    """Return a checked adaptation for some of its trials."""
    return Adaptation(adaptation.keep[chosen], adaptation.growth[chosen], p=adaptation.p[chosen])


def grown(cumulative: Floats, adaptation: Adaptation) -> Floats:
    """Return a table (hypothesis, analysis) for each trial, with its later increments grown."""
    interim = cumulative[:, adaptation.after - 1, None]
    later = np.arange(cumulative.shape[1]) >= adaptation.after
    return np.where(
        later, interim + adaptation.growth[:, None, None] * (cumulative - interim), cumulative
    )
