"""The labels and attributes that every result carries."""

from __future__ import annotations

import functools
import json
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import metadata
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from wpgsd_lab.design.design import Design
from wpgsd_lab.design.schema import check_version
from wpgsd_lab.errors import AccuracyWarning, InputError
from wpgsd_lab.numeric.arrays import Bools, Floats
from wpgsd_lab.numeric.closure import close

if TYPE_CHECKING:
    import xarray as xr
FORMAT_VERSION = 1
Variables = dict[str, tuple[tuple[str, ...], Any]]
BY_MEMBER = ("intersection", "hypothesis")
BY_BOUND = ("intersection", "hypothesis", "analysis")
BY_INTERSECTION = ("intersection", "analysis")
BY_HYPOTHESIS = ("hypothesis", "analysis")


@functools.cache
def version() -> str:
    return metadata.version("wpgsd-lab")


def provenance() -> dict[str, Any]:
    return {"wpgsd_lab_version": version(), "format_version": FORMAT_VERSION}


def text_array(texts: Sequence[str] | np.ndarray) -> Any:
    """Return text with no fixed width, which a later concat and save could cut it to."""
    return np.array(texts, dtype=object)


@dataclass(frozen=True)
class Result:
    """A result as plain arrays, with dimensions in the order of the constants above.

    The command line prints from this, because importing xarray would take a third of its time.
    """

    design: Design
    analyses: int
    variables: Variables
    intersections: Sequence[str] = ()

    def __getitem__(self, name: str) -> Any:
        return self.variables[name][1]

    @property
    def coords(self) -> dict[str, Any]:
        coords = {
            "hypothesis": text_array(self.design.hypotheses),
            "analysis": np.arange(1, self.analyses + 1),
        }
        return coords | (
            {"intersection": text_array(self.intersections)} if self.intersections else {}
        )

    def dataset(self, **attrs: Any) -> xr.Dataset:
        import xarray as xr

        about = {
            "design": self.design._json,
            "alpha": self.design.alpha,
            "method": self.design.method,
        }
        return xr.Dataset(self.variables, self.coords, about | provenance() | attrs)


def design_of(result: xr.Dataset) -> Design:
    """Return the design that a result carries in its attributes."""
    if "design" not in result.attrs:
        raise InputError("The dataset carries no design. Pass a result of analyze or boundaries.")
    check_version(result.attrs.get("format_version"), FORMAT_VERSION, "The result")
    return Design.from_dict(json.loads(result.attrs["design"]))


def bound_variables(p_bound: Floats) -> Variables:
    return {"p_bound": (BY_BOUND, p_bound), "z_bound": (BY_BOUND, -special.ndtri(p_bound))}


def decision_variables(design: Design, p: Floats, adjusted: Floats, error: Floats) -> Variables:
    """Return the variables by hypothesis, and warn of any decision too close to call."""
    borderline = np.abs(adjusted - design.alpha) < error * adjusted
    for i, k in np.argwhere(borderline):
        warnings.warn(
            f"The adjusted p-value of {design.hypotheses[i]} at analysis {k + 1} is within its "
            f"error ({error[i, k]:.1g}, relative) of alpha, even after refinement. See "
            "'borderline'.",
            AccuracyWarning,
            stacklevel=3,
        )
    return {
        "nominal_p": (BY_HYPOTHESIS, p),
        "adjusted_p": (BY_HYPOTHESIS, adjusted),
        "rejected": (BY_HYPOTHESIS, adjusted <= design.alpha),
        "adjusted_p_error": (BY_HYPOTHESIS, error),
        "borderline": (BY_HYPOTHESIS, borderline),
    }


def p_value_variables(
    design: Design, p: Floats, member: Bools, repeated: Floats, error: Floats
) -> Variables:
    """Close the intersections' repeated p-values, carrying their relative errors along."""
    spread = repeated[..., None] * (1 + error[..., None] * [0.0, -1.0, 1.0])
    adjusted, low, high = np.moveaxis(close(spread, member, design.look_back), -1, 0)
    worst = np.maximum(high - adjusted, adjusted - low) / np.where(adjusted > 0, adjusted, 1.0)
    return {
        "repeated_p": (BY_INTERSECTION, repeated),
        "sequential_p": (BY_INTERSECTION, np.minimum.accumulate(repeated, axis=1)),
        **decision_variables(design, p, adjusted.copy(), worst),
    }
