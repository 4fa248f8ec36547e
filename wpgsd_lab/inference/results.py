"""`Result`, which holds a result as plain arrays and labels it as an xarray Dataset on demand."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import metadata
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from wpgsd_lab.design.design import Design
from wpgsd_lab.errors import AccuracyWarning, AssumptionWarning
from wpgsd_lab.inference.p_value_input import as_observed
from wpgsd_lab.numeric.arrays import Bools, Floats
from wpgsd_lab.warning_log import caution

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
    """Return the attributes that record the package version and the format of a result."""
    return {"wpgsd_lab_version": version(), "format_version": FORMAT_VERSION}


def stagewise_note(alpha: float) -> str:
    """Return what a reader must know of the stage-wise p-values and estimates."""
    return (
        f"Each hypothesis is taken alone, with its own bounds at the one-sided level {alpha:g}, "
        "and stops at its first crossing of those, or else at its latest test. The stage-wise "
        "p-values, estimates and intervals do not allow for multiplicity or selection, and decide "
        "nothing. Where a hypothesis has not stopped, they are provisional."
    )


def text_array(texts: Sequence[str] | np.ndarray) -> Any:
    """Return strings as an object array, since fixed-width text can be truncated when saved."""
    return np.array(texts, dtype=object)


@dataclass(frozen=True)
class Result:
    """A result as plain arrays, with dimensions ordered as in the `BY_...` constants.

    The command line prints from this class, because importing xarray would take a third of its
    running time. `procedure` names the procedure that ran, or is None for the design's method.
    """

    design: Design
    analyses: int
    variables: Variables
    intersections: Sequence[str] = ()
    procedure: str | None = None

    def __getitem__(self, name: str) -> Any:
        return self.variables[name][1]

    @property
    def coords(self) -> dict[str, Any]:
        coords = {
            "hypothesis": text_array(self.design.hypotheses),
            "analysis": np.arange(1, self.analyses + 1),
        }
        if self.intersections:
            coords["intersection"] = text_array(self.intersections)
        return coords

    @property
    def attrs(self) -> dict[str, Any]:
        """The dataset's attributes, except the design, which is slow to serialise."""
        method = {"method": self.procedure or self.design.method}
        if self.procedure:
            method["procedure"] = self.procedure
        alpha, stagewise = self.design.alpha, {}
        if "stagewise_p" in self.variables:
            stagewise = {"stagewise_alpha": alpha, "stagewise_note": stagewise_note(alpha)}
        return {"alpha": alpha, **method, **stagewise, **provenance()}

    def dataset(self, **attrs: Any) -> xr.Dataset:
        """Return the result as a labelled Dataset that carries the design and any extra `attrs`."""
        import pandas as pd
        import xarray as xr
        from xarray.indexes import PandasIndex

        # Given plain arrays of text, xarray would first try to read them as dates.
        indexes = {
            dim: PandasIndex(pd.Index(labels, labels.dtype, name=dim), dim, labels.dtype)
            for dim, labels in self.coords.items()
        }
        coords = xr.Coordinates(
            {d: index.create_variables()[d] for d, index in indexes.items()}, indexes
        )
        about = {"design": self.design.to_json(), **self.attrs, **attrs}
        return xr.Dataset(self.variables, coords, about)


def bound_variables(p_bound: Floats) -> Variables:
    """Return the variables `p_bound` and `z_bound`, given the bounds on the p-value scale."""
    return {"p_bound": (BY_BOUND, p_bound.copy()), "z_bound": (BY_BOUND, -special.ndtri(p_bound))}


def decision_variables(
    design: Design, p: Floats, adjusted: Floats, error: Floats, rejected: Bools
) -> Variables:
    """Return the p-values and decisions by hypothesis and analysis, as result variables.

    Warn if an adjusted p-value is undefined, or is within its relative `error` of alpha.
    """
    borderline = np.abs(adjusted - design.alpha) < error * adjusted
    for i, k in np.argwhere(borderline):
        caution(
            AccuracyWarning(
                f"The adjusted p-value of {design.hypotheses[i]} at analysis {k + 1} is within its "
                f"error ({error[i, k]:.1g}, relative) of alpha, even after refinement. See "
                "'borderline'."
            )
        )
    if np.isnan(adjusted).any():
        first = np.isnan(adjusted).any(axis=0).argmax() + 1
        caution(
            AssumptionWarning(
                f"From analysis {first}, some bounds fall as the level rises, so the p-values that "
                "rest on them are not defined, and are NaN. The decisions come from the closed "
                "test at alpha, and are valid. For p-values, use a well-ordered spending function."
            )
        )
    return {
        "nominal_p": (BY_HYPOTHESIS, as_observed(design, p)),
        "adjusted_p": (BY_HYPOTHESIS, adjusted),
        "rejected": (BY_HYPOTHESIS, rejected),
        "adjusted_p_error": (BY_HYPOTHESIS, error),
        "borderline": (BY_HYPOTHESIS, borderline),
    }
