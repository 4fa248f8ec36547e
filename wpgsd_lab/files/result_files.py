"""Results in netCDF files, and in the layout of the R package wpgsd."""

import contextlib
import io
import json
import re
import warnings
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from wpgsd_lab.atomic import PathLike, write_bytes
from wpgsd_lab.design.schema import check_version
from wpgsd_lab.errors import InputError
from wpgsd_lab.inference.results import BY_BOUND, FORMAT_VERSION, text_array

# These two attributes hold, as JSON, the names and the attributes that netCDF cannot store. They
# are written only when needed.
_TRUE_NAMES = "wpgsd_lab_names"
_OTHER_ATTRIBUTES = "wpgsd_lab_attributes"
_NOT_IN_NAMES = r"[/\0]|^\.?$"  # HDF5 reads a name as a path
_ENGINES = {b"\x89HDF": "h5netcdf", b"CDF\x01": "scipy", b"CDF\x02": "scipy"}  # by first bytes


def _stored_names(result: xr.Dataset) -> dict[Hashable, str]:
    """Return an unused substitute for each variable or dimension name that netCDF cannot store."""
    names = list(dict.fromkeys([*result.variables, *result.dims]))
    stored: dict[Hashable, str] = {}
    for name in names:
        if not isinstance(name, str):
            raise InputError(f"Cannot save the variable {name!r}: a name must be text. Rename it.")
        # NetCDF lists the coordinates that are not dimensions in one text, separated by spaces, so
        # their names cannot contain spaces either.
        listed = name in result.coords and name not in result.dims
        new = re.sub(_NOT_IN_NAMES + r"|\s" if listed else _NOT_IN_NAMES, "_", name)
        if new != name:
            while new in names or new in stored.values():
                new += "_"
            stored[name] = new
    return stored


def _with_attributes(result: xr.Dataset) -> list[xr.Dataset | xr.Variable]:
    """Return the objects that carry attributes: the Dataset and each of its variables."""
    return [result, *result.variables.values()]


def _fits_netcdf(name: Hashable, value: Any) -> bool:
    """Return True if netCDF can store an attribute with this name and value as it is."""
    if not isinstance(name, str) or re.search(_NOT_IN_NAMES, name):
        return False
    if isinstance(value, list | tuple):  # a list of one would come back as its item
        alike = len(value) > 1 and len(set(map(type, value))) == 1
        return alike and np.isscalar(value[0]) and all(_fits_netcdf(name, v) for v in value)
    if isinstance(value, bytes):  # they are stored as text
        return b"\0" not in value and value.decode(errors="ignore").encode() == value
    if isinstance(value, str):
        return "\0" not in value
    return isinstance(value, int | float | np.generic | np.ndarray) and (
        np.asarray(value).dtype.kind in "iuf" and np.ndim(value) <= 1
    )


def _stored_attributes(attrs: dict[Any, Any]) -> dict[Any, Any]:
    """Return attributes for netCDF, with all that it cannot store packed into one JSON text."""

    def plain(value: Any) -> Any:
        if isinstance(value, np.generic | np.ndarray):
            return value.tolist()
        raise TypeError

    others = {name: value for name, value in attrs.items() if not _fits_netcdf(name, value)}
    for name, value in others.items():
        try:
            json.dumps({name: value}, default=plain)
        except (TypeError, ValueError):
            raise InputError(
                f"Cannot save the attribute {name!r}, a {type(value).__name__}. Make it text, a "
                "number, a boolean, or a list or dict of those."
            ) from None
    stored = {name: value for name, value in attrs.items() if name not in others}
    return stored | ({_OTHER_ATTRIBUTES: json.dumps(others, default=plain)} if others else {})


def _as_netcdf(dataset: xr.Dataset) -> bytes:
    """Return the bytes of a netCDF-4 file that holds a Dataset whose values are in memory."""
    import h5netcdf

    # Given a buffer, `to_netcdf` in older versions of xarray writes netCDF-3 whatever the engine.
    buffer = io.BytesIO()
    with h5netcdf.File(buffer, "w", decode_vlen_strings=True) as file:
        dataset.dump_to_store(xr.backends.H5NetCDFStore(file, mode="w"))
    return buffer.getvalue()


def save_result(result: xr.Dataset, path: PathLike) -> None:
    """Write a result as netCDF.

    Parameters
    ----------
    result : xarray.Dataset
        Any result of this package, with any variables and attributes that you have added.
    path : str or path
        The file. One already there is replaced only once the new one is whole, and passes on
        its permissions.

    Raises
    ------
    InputError
        If the file is read-only, or the result holds what cannot be stored.
    OSError
        If the writing fails, as on a full disk. A file that was already there is unchanged.

    See Also
    --------
    load_result : Reads it back.

    Notes
    -----
    NetCDF has no boolean attributes and no "/" in names. Such attributes and names are kept as
    JSON in the attributes ``wpgsd_lab_attributes`` and ``wpgsd_lab_names``, from which
    `load_result` restores them. Other programs see "_" in place of "/".

    Examples
    --------
    >>> import tempfile
    >>> bounds = wl.boundaries(wl.example_design()).assign_attrs(blinded=False)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     wl.save_result(bounds, f"{folder}/bounds.nc")
    ...     wl.load_result(f"{folder}/bounds.nc").identical(bounds)
    True
    """
    if isinstance(result, xr.DataArray):  # one variable of a result
        result = result.to_dataset(name="value" if result.name is None else result.name)
    if not isinstance(result, xr.Dataset):
        raise InputError(f"save_result takes a Dataset and then a path, not {type(result)}.")
    names = _stored_names(result)
    stored = result.drop_encoding().rename(names).copy()
    for holder in _with_attributes(stored):
        holder.attrs = _stored_attributes(holder.attrs)
    if names:
        stored.attrs[_TRUE_NAMES] = json.dumps({new: name for name, new in names.items()})
    try:
        data = _as_netcdf(stored.load())
    except (TypeError, ValueError, AttributeError, NotImplementedError) as error:
        raise InputError(f"Cannot save {path} as netCDF: {error}") from None
    write_bytes(path, data)


def _load_dataset(path: PathLike, engine: str) -> xr.Dataset:
    """Read a file with xarray, and take away the warning filter that some of its versions leave."""
    theirs = ("once", re.compile("decode_timedelta", re.IGNORECASE), FutureWarning, None, 0)
    had_it = theirs in warnings.filters
    try:
        return xr.load_dataset(path, engine=engine)
    finally:
        if not had_it:
            with contextlib.suppress(ValueError):
                warnings.filters.remove(theirs)  # type: ignore[attr-defined]


def load_result(path: PathLike) -> xr.Dataset:
    """Read a result from netCDF.

    Parameters
    ----------
    path : str or path
        A file written by `save_result`, or by a command's ``--output``.

    Returns
    -------
    xarray.Dataset
        The result, in memory. Its text has no fixed width, so it is safe to concatenate.

    Raises
    ------
    InputError
        If the file is not whole netCDF, or comes from a later release with a newer format.

    See Also
    --------
    save_result : Writes it.
    design_of : The design that a result carries.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     wl.save_result(wl.boundaries(wl.example_design()), f"{folder}/bounds.nc")
    ...     wl.design_of(wl.load_result(f"{folder}/bounds.nc")).hypotheses
    ('H1', 'H2', 'H3')
    """
    try:
        with Path(path).expanduser().open("rb") as file:
            engine = _ENGINES.get(file.read(4))
        if engine is None:
            raise ValueError("it is another kind of file. Give one that save_result wrote.")
        result = _load_dataset(path, engine).drop_encoding()
        for holder in _with_attributes(result):
            holder.attrs.update(json.loads(holder.attrs.pop(_OTHER_ATTRIBUTES, "{}")))
        result = result.rename(json.loads(result.attrs.pop(_TRUE_NAMES, "{}")))
    except (OSError, ValueError, LookupError, TypeError, RuntimeError) as error:
        reason = str(error).partition("\n")[0]
        raise InputError(f"Cannot read {path} as netCDF: {reason}") from None
    check_version(result.attrs.get("format_version", 1), FORMAT_VERSION, str(path))
    for name, variable in list(result.variables.items()):
        if variable.dtype.kind == "U":
            result[name] = variable.dims, text_array(variable.values), variable.attrs
    return result


def wpgsd_table(bounds: xr.Dataset) -> pd.DataFrame:
    """Return the p-value bounds in the wide layout of wpgsd's `generate_bounds`.

    Parameters
    ----------
    bounds : xarray.Dataset
        A result of `boundaries` or `analyze`.

    Returns
    -------
    pandas.DataFrame
        The columns are Analysis, Hypotheses, one for each hypothesis and, for the method
        "separate", xi. That is empty where the blocks of an intersection differ in it.

    See Also
    --------
    read_counts : Reads that package's table of events.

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
