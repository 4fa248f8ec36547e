"""An ADaM data set in any format, as a DataFrame whose values have one spelling."""

import io
import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from wpgsd_lab.atomic import PathLike
from wpgsd_lab.errors import InputError
from wpgsd_lab.files import dataset_json, sas
from wpgsd_lab.files.sheets import Source, delimited, is_note
from wpgsd_lab.files.text import decode, format_of, read_bytes
from wpgsd_lab.files.workbooks import Unreadable

LARGEST_DATA_SET = 200 * 10**6  # bytes
_WHOLE = re.compile(r"(-?[0-9]+)[.,]0*")
_MAY_BE_THOUSANDS = re.compile(r"-?[1-9][0-9]{0,2}[.,]000")
_SCIENTIFIC = re.compile(r"-?[0-9](\.[0-9]+)?[eE][+-][0-9]{2}")
_DECIMAL_COMMA = re.compile(r"-?(0,[0-9]+|[0-9]+,[0-9]{1,2})")
_THREE_DECIMALS = re.compile(r"(-?[0-9]+\.[0-9]{3})?")
_BINARY_SUFFIXES = (".sas7bdat", ".xpt", ".parquet")
_EXPORT = "Export it as sas7bdat, xpt, Dataset-JSON, parquet or CSV."


def spelling(value: Any, expected: Sequence[str] = ()) -> str:
    """Return one spelling of a value, whether its file holds it as bytes, text or a number."""
    if isinstance(value, bytes):
        value = decode(value.rstrip(b"\0"), "An ADaM value", expected)
    if pd.isna(value) is True:
        return ""
    if isinstance(value, float | np.floating | Decimal):
        # A DataFrame from pandas' own reader of transport files has 5.4e-79 for 0.
        return f"{round(float(str(value)), 12):.15g}"
    text = unicodedata.normalize("NFC", str(value)).strip()
    if _SCIENTIFIC.fullmatch(text):
        return spelling(float(text))
    if _DECIMAL_COMMA.fullmatch(text):
        text = text.replace(",", ".")
    whole = _WHOLE.fullmatch(text)
    return whole[1] if whole and not _MAY_BE_THOUSANDS.fullmatch(text) else text


def _spellings(values: Iterable[Any], expected: Sequence[str]) -> list[str]:
    listed = list(values)
    spelled = {value: spelling(value, expected) for value in set(listed)}
    texts = [value.strip() for value in spelled if isinstance(value, str)]
    if all(map(_THREE_DECIMALS.fullmatch, texts)):  # a column formatted so: 1.000 is 1
        spelled = {value: text.removesuffix(".000") for value, text in spelled.items()}
    return [spelled[value] for value in listed]


def _read_delimited(text: str, source: str) -> pd.DataFrame:
    heading = re.search(r"(?im)(^|[,;\t|]) *\"? *USUBJID *\"? *($|[,;\t|])", text)
    start = text.rfind("\n", 0, heading.start()) + 1 if heading else 0  # past any titles
    delimiter = max(",;\t|", key=text[start:].partition("\n")[0].count)
    rows: list[list[str]] = []
    titles = "\n" * text.count("\n", 0, start)  # so that lines keep their numbers
    for line, row in delimited(titles + text[start:], delimiter, source):
        if row and isinstance(row[-1], Unreadable):
            raise InputError(f"{source}, line {line}: {row[-1].reason}")
        if not "".join(row).strip():
            continue
        if rows and not any(row[1:]) and " " in row[0] and is_note(row[0]):
            continue
        width = len(rows[0] if rows else row)
        if len(row) < width or any(row[width:]):
            raise InputError(
                f"{source}, line {line}: {len(row)} values under {width} headings. Check that the "
                f"file is whole, and that values which hold {delimiter!r} are in quotes."
            )
        rows.append(row[:width])
    return pd.DataFrame(rows[1:], columns=rows[0] if rows else [], dtype=object)


def _read_parquet(data: bytes, source: str) -> pd.DataFrame:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise InputError(
            f"{source} is a parquet file, which needs pyarrow. Install wpgsd-lab's extra "
            "'parquet', or pyarrow itself."
        ) from None
    try:
        table = pyarrow.parquet.ParquetFile(io.BytesIO(data)).read(use_threads=False)
        table.validate(full=True)
        return table.to_pandas(ignore_metadata=True, use_threads=False)
    except (pyarrow.ArrowException, OSError, ValueError) as error:
        raise InputError(f"{source} is cut short or damaged ({error}). Copy it again.") from None


def _read_file(
    path: PathLike, name: str, columns: Collection[str], expected: Sequence[str]
) -> pd.DataFrame:
    """Read a file as what its first bytes say that it is."""
    source, suffix = str(path), Path(path).suffix.lower()
    if suffix in (".rds", ".rda", ".rdata"):
        raise InputError(f"{source} is an R file ({suffix[1:]}), which is not read. {_EXPORT}")
    data = read_bytes(path, LARGEST_DATA_SET)
    if dataset_json.is_packed(data):
        data = dataset_json.unpack(data, source, LARGEST_DATA_SET)
    if data.startswith(sas.DATA_SET_START):
        return sas.read_sas7bdat(data, source, columns, expected)
    if data.startswith(sas.TRANSPORT_START):
        return sas.read_transport(data, source, name, columns, expected)
    if data.startswith(b"PAR1"):
        return _read_parquet(data, source)
    if kind := format_of(data):
        raise InputError(f"{source} is {kind}. {_EXPORT}")
    if not data.strip():
        raise InputError(f"{source} is empty, and has no rows. Is it the right file?")
    if suffix in _BINARY_SUFFIXES:
        raise InputError(f"{source} does not begin as {suffix[1:]} files do. {_EXPORT}")
    text = decode(data, source, expected)
    if text.lstrip().startswith(("{", "[{")) or suffix in (".json", ".ndjson", ".dsjc"):
        return dataset_json.read_dataset_json(text, source)
    return _read_delimited(text, source)


def read_data_set(
    source: Source, name: str, columns: Collection[str], expected: Sequence[str]
) -> pd.DataFrame:
    """Return a data set with upper-case headings, and those of `columns` that it has as text.

    `name` chooses the member of a library, and the values `expected` confirm a code page.
    """
    if isinstance(source, pd.DataFrame):
        frame = source.reset_index(drop=source.index.name in (None, *source.columns))
    else:
        frame = _read_file(source, name, columns, expected)
    frame = frame.rename(columns=lambda heading: str(heading).strip().upper())
    if twice := sorted(set(frame.columns[frame.columns.duplicated()]) & set(columns)):
        raise InputError(f"{name} has two columns {twice[0]}. Keep one.")
    frame = frame.loc[:, ~frame.columns.duplicated()]
    kept = [heading for heading in frame.columns if heading in columns]
    frame = frame.assign(**{heading: _spellings(frame[heading], expected) for heading in kept})
    return frame[(frame[kept] != "").any(axis=1)] if kept else frame
