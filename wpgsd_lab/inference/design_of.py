"""Recovering the design that a result came from.

A result carries its design as an attribute. When xarray joins several results it keeps only the
first result's attributes, so the stored design is checked against the numbers in the result.
"""

from __future__ import annotations

import contextlib
import itertools
import json
import re
from typing import TYPE_CHECKING, Any

import numpy as np

from wpgsd_lab.design.design import Design
from wpgsd_lab.design.resizing import with_scaled_counts
from wpgsd_lab.design.schema import check_version
from wpgsd_lab.errors import AssumptionWarning, InputError
from wpgsd_lab.inference.analysis import adjusted_p, boundaries
from wpgsd_lab.inference.results import BY_BOUND, FORMAT_VERSION, Result, version
from wpgsd_lab.warning_log import caution, collecting, warns_once

if TYPE_CHECKING:
    import xarray as xr

_SWEPT_KEYS = ("method", "alpha", "look_back")
# Matches the variables that this package writes, as opposed to any that a user has added.
_OUR_VARIABLES = re.compile(r"member|weight|._bound|alpha_spent|\w+_p$|rejected|power|\w*lower")
# The relative difference up to which a recomputed value matches. It exceeds the error of any result
# at the default tolerance.
_SAME = 3e-4


@warns_once
def design_of(result: xr.Dataset) -> Design:
    """Give back the design that a result came from.

    Parameters
    ----------
    result : xarray.Dataset
        From any function of this package, or from `load_result`.

    Returns
    -------
    Design
        For a grid study, the symbolic design, at any method, alpha or look-back that is selected.
        For a sample size, the design at the size that was found.

    Raises
    ------
    InputError
        If results of several designs were joined, and so carry only the first.

    Warns
    -----
    AssumptionWarning
        If another procedure gave the result, or it was changed or may come from joined results, so
        that the design may not repeat it.

    Examples
    --------
    >>> wl.design_of(wl.boundaries(wl.example_design())) == wl.example_design()
    True
    """
    if "design" not in result.attrs:
        raise InputError("The dataset carries no design. Pass a result of analyze or boundaries.")
    check_version(result.attrs.get("format_version"), FORMAT_VERSION, "The result")
    with collecting():  # the design issued its warnings when it was first built
        design = Design.from_dict(json.loads(result.attrs["design"]))
    if "feasible" in result:
        design, procedure = _at_the_selected_point(design, result)
    else:
        _require_one_design(design, result)
        procedure = result.attrs.get("procedure")
        # An earlier release stored a sample size with the design that the search began from.
        if {"scale", "counts"} <= set(result.data_vars) and "solve_for" not in result.attrs:
            design = with_scaled_counts(design, float(result["scale"]))
    if procedure not in (None, design.method):
        caution(
            AssumptionWarning(
                f"The result came from the procedure {procedure}. The design's own method, "
                f"{design.method}, may decide otherwise."
            )
        )
    return design


def _swept(design: Design, sweep: xr.Dataset) -> dict[str, list[list[Any]]]:
    """Return the design keys that a sweep varied, each with its list of (label, value) pairs."""
    if "grid" in sweep.attrs:
        return dict(json.loads(sweep.attrs.get("swept", "{}")))
    keys = [key for key in _SWEPT_KEYS if key in sweep.coords and key not in design.symbols]
    # A sweep stored by release 0.1.0 has no attribute "grid", and its labels are the values.
    return {key: [[v, v] for v in np.atleast_1d(sweep[key]).tolist()] for key in keys}


def _at_the_selected_point(design: Design, sweep: xr.Dataset) -> tuple[Design, str | None]:
    """Return a sweep's design at the selected coordinates, and the name of the procedure run."""
    grid = json.loads(sweep.attrs.get("grid", "null")) or sweep.feasible.dims
    joined = [dim for dim in sweep.feasible.dims if dim not in grid]
    if joined:
        raise _joined_error(f" along {joined[0]!r}")
    changes, procedure = {}, sweep.attrs.get("procedure")
    for key, values in _swept(design, sweep).items():
        if key not in sweep.coords:
            raise InputError(
                f"The sweep varied {key}, and no longer says which it holds. Select it without "
                "drop=True."
            )
        if sweep[key].size > 1:
            caution(
                UserWarning(
                    f"The sweep varies {key}, and this is the design that it started from. Select "
                    f"one {key} to get the design that ran."
                )
            )
            continue
        label = sweep[key].item()
        value = next(meaning for candidate, meaning in values if candidate == label)
        if key == "procedure":  # a method's name, or None for any other procedure
            key, procedure = "method", value or label
        if value is not None:
            is_flag = key == "look_back" and not isinstance(value, dict)
            changes[key] = bool(value) if is_flag else value
    return design.replace(**changes), procedure


def _joined_error(how: str = "") -> InputError:
    """Return the error for a dataset that joins the results of different designs."""
    return InputError(
        f"The dataset joins results{how} that cannot be shown to come from one design, and it "
        "carries only the first. Take the design from a result before joining."
    )


def _require_one_design(design: Design, result: xr.Dataset) -> None:
    """Raise an error if a dataset joins results of different designs, and warn if it may."""
    for dim in set(BY_BOUND) & result.coords.keys():
        labels = np.atleast_1d(result[dim].values).tolist()
        foreign = dim == "hypothesis" and not set(labels) <= set(design.hypotheses)
        if len(set(labels)) < len(labels) or (foreign and set(labels) & set(design.hypotheses)):
            raise _joined_error(f" along {dim!r}")
    recognised = result[[name for name in result.data_vars if _OUR_VARIABLES.match(str(name))]]
    joined = [dim for dim in recognised.dims if dim not in BY_BOUND]
    selected = [name for name in recognised.coords if name not in (*BY_BOUND, *joined)]
    # A result of another release is recomputed only if it shows signs of joining, because its
    # bounds may since have been corrected.
    if not (joined or selected or result.attrs.get("wpgsd_lab_version") == version()):
        return
    with collecting():
        places = itertools.product(*(range(result.sizes[dim]) for dim in joined))
        fits = {
            _matches_design(design, result.isel(dict(zip(joined, at, strict=True))))
            for at in places
        }
    if (joined and fits != {True}) or (selected and False in fits):
        raise _joined_error(f" along {[*joined, *selected][0]!r}")
    if False in fits or (selected and None in fits):
        caution(
            AssumptionWarning(
                "The dataset cannot be shown to come from the design that it carries. If it was "
                "selected from joined results, that design is only the first one's."
            )
        )


def _matches_design(design: Design, result: xr.Dataset) -> bool | None:
    """Return True if recomputing from the design reproduces the result, and False if not.

    Return None if the result holds too little to be recomputed.
    """
    design_coords = Result(design, len(design.analyses), {}).coords
    known = all(
        dim in result.coords and np.isin(result[dim], design_coords[dim]).all()
        for dim in design_coords
    )
    if not known or design.symbols or "procedure" in result.attrs:
        return None
    dims = [dim for dim in BY_BOUND if dim in result.coords]
    result = result.expand_dims([dim for dim in dims if dim not in result.dims])
    recomputed: dict[str, xr.DataArray] = {}
    if {"weight", "p_bound"} <= set(result) and "intersection" in dims:
        bounds = boundaries(design)
        recomputed |= {"weight": bounds.weight, "p_bound": bounds.p_bound}
    if {"nominal_p", "adjusted_p"} <= set(result) and result.nominal_p.ndim == 2:
        with contextlib.suppress(InputError):  # part of a trial cannot be analysed again
            table = result.nominal_p.transpose("analysis", "hypothesis").to_pandas()
            recomputed["adjusted_p"] = adjusted_p(design, table).adjusted_p
    stated = [float(result[name].max()) for name in ("error", "adjusted_p_error") if name in result]
    allowed = _SAME + 3 * max(stated, default=0.0)
    # xarray aligns by label. A NaN compares as False, so a masked value is never a difference.
    differ = [
        (abs(result[name] - values) > allowed * values).any() for name, values in recomputed.items()
    ]
    return not any(differ) if recomputed else None
