"""Results in netCDF files, and in the layout of the R package wpgsd."""

import warnings

import numpy as np
import pandas as pd
import xarray as xr

from wpgsd_lab.atomic import PathLike, replacing
from wpgsd_lab.design.schema import check_version
from wpgsd_lab.errors import InputError
from wpgsd_lab.inference.results import BY_BOUND, FORMAT_VERSION, text_array


def save_result(result: xr.Dataset, path: PathLike) -> None:
    """Write a result as netCDF. A file already there is replaced only once the new one is whole."""
    with replacing(path) as temporary:
        result.drop_encoding().to_netcdf(temporary, engine="h5netcdf")


def load_result(path: PathLike) -> xr.Dataset:
    """Read a result from netCDF, with text of no fixed width, so that it is safe to concatenate."""
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            result = xr.load_dataset(path).drop_encoding()
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path} as netCDF: {str(error).splitlines()[0]}") from None
    check_version(result.attrs.get("format_version", 1), FORMAT_VERSION, str(path))
    for name, variable in list(result.variables.items()):
        if variable.dtype.kind == "U":
            result[name] = variable.dims, text_array(variable.values), variable.attrs
    return result


def wpgsd_table(bounds: xr.Dataset) -> pd.DataFrame:
    """Return the p-value bounds in the wide layout of wpgsd's `generate_bounds`.

    The columns are Analysis, Hypotheses, one for each hypothesis and, for `separate`, xi.
    That is empty where the blocks of an intersection differ in it.

    Examples
    --------
    >>> wl.wpgsd_table(wl.boundaries(wl.example_design())).head(2).round(5)
       Analysis Hypotheses       H1       H2  H3
    0         1         H1  0.00298      NaN NaN
    1         1     H1, H2  0.00169  0.00169 NaN
    """
    member = bounds.member.transpose("intersection", "hypothesis").values
    order = sorted(range(len(member)), key=lambda row: np.flatnonzero(member[row]).tolist())
    ordered = bounds.isel(intersection=order)

    def wide(name: str) -> pd.DataFrame:
        values = ordered[name].transpose("analysis", *BY_BOUND[:2]).values
        return pd.DataFrame(values.reshape(-1, values.shape[2]), columns=bounds.hypothesis.values)

    joined = [label.replace(" & ", ", ") for label in ordered.intersection.values]
    keys = pd.MultiIndex.from_product(
        [bounds.analysis.values, joined], names=["Analysis", "Hypotheses"]
    )
    columns = [keys.to_frame(index=False), wide("p_bound")]
    if "xi" in bounds:
        least, most = wide("xi").min(axis=1), wide("xi").max(axis=1)
        columns.append(least.where(least == most).rename("xi"))
    return pd.concat(columns, axis=1)
