"""An ADaM data set in any format, as a DataFrame whose values have one spelling."""

import io
import json
import math
import re
import unicodedata
import zlib
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyreadstat

from wpgsd_lab.atomic import PathLike
from wpgsd_lab.errors import InputError
from wpgsd_lab.files.tables.sheets import Source, Unreadable, delimited, is_note
from wpgsd_lab.files.text import decode, format_of, read_bytes

DATA_SET_START = b"\0" * 12 + b"\xc2\xea\x81\x60"
TRANSPORT_START = b"HEADER RECORD*******LIB"
_RECORD = 80  # a transport file is made of records of this many bytes, the last padded by blanks
_LIBRARY_HEADER = 3 * _RECORD
_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(?:ER|V8)  HEADER RECORD!{7}")
_ROWS = re.compile(rb"HEADER RECORD\*{7}OBS(?:  |V8)   HEADER RECORD!{7}(?P<count>.{15}).{17}")
_BYTES_AS_TEXT = "ISO-8859-1"  # one character for each byte, so that nothing is lost
_Reader = Callable[..., Any]


def _parse(read: _Reader, data: bytes, source: str, **options: Any) -> tuple[pd.DataFrame, Any]:
    try:
        frame, about = read(io.BytesIO(data), disable_datetime_conversion=True, **options)
    except Exception as error:  # a damaged file can fail anywhere in pyreadstat
        raise _not_whole(source, str(error)) from None
    return frame, about


def _not_whole(source: str, sign: str) -> InputError:
    return InputError(f"{source} is cut short or damaged ({sign}). Copy or export it again.")


def _decoded(
    frame: pd.DataFrame, columns: Collection[str], declared: str | None, expected: Sequence[str]
) -> pd.DataFrame:
    """Decode text as UTF-8, or else as the file declares, or else as `expected` confirms."""

    def text(value: Any) -> Any:
        if not isinstance(value, str) or value.isascii():
            return value
        raw = value.encode(_BYTES_AS_TEXT)
        for encoding in ("utf-8", declared or "utf-8"):
            try:
                return raw.decode(encoding)
            except (UnicodeDecodeError, LookupError):
                continue
        return decode(raw, "An ADaM value", expected)

    for name in frame.columns:
        if name.upper() in columns:
            frame[name] = frame[name].map({value: text(value) for value in frame[name].unique()})
    return frame


def read_sas7bdat(
    data: bytes, source: str, columns: Collection[str], expected: Sequence[str]
) -> pd.DataFrame:
    """Return a sas7bdat file's rows, but for those marked deleted, with `columns` decoded."""
    read = pyreadstat.read_sas7bdat
    try:
        declared = _parse(read, data, source, metadataonly=True)[1].file_encoding
    except InputError:  # a label is not in the encoding that the file declares
        declared = None
    frame, about = _parse(read, data, source, encoding=_BYTES_AS_TEXT)
    if about.number_rows != len(frame):
        raise _not_whole(source, f"it has {len(frame)} of its {about.number_rows} rows")
    return _decoded(frame, columns, declared, expected)


def _members(data: bytes) -> list[bytes]:
    """Return each data set of a library as a file of its own: pyreadstat runs them together."""
    starts = [match.start() for match in _MEMBER.finditer(data) if match.start() % _RECORD == 0]
    ends = [*starts[1:], len(data)]
    return [data[:_LIBRARY_HEADER] + data[a:b] for a, b in zip(starts, ends, strict=False)]


def _choose(members: list[bytes], source: str, name: str) -> bytes:
    if len(members) == 1:
        return members[0]
    options = {"metadataonly": True, "encoding": _BYTES_AS_TEXT}
    names = [_parse(pyreadstat.read_xport, m, source, **options)[1].table_name for m in members]
    chosen = [m for m, own in zip(members, names, strict=True) if str(own).upper() == name]
    if len(chosen) != 1:
        raise InputError(
            f"{source} holds the data sets {names}. Name exactly one of them {name}, or export "
            "it to a file of its own."
        )
    return chosen[0]


def read_transport(
    data: bytes, source: str, name: str, columns: Collection[str], expected: Sequence[str]
) -> pd.DataFrame:
    """Return the only data set of an xpt file (version 5 or 8), or else the one called `name`."""
    members = _members(data)
    if len(data) % _RECORD or not members:
        raise _not_whole(source, f"it is not made of whole records of {_RECORD} bytes")
    member = _choose(members, source, name)
    header = _ROWS.search(member)
    if header is None:
        raise _not_whole(source, "it ends before its rows begin")
    frame, about = _parse(pyreadstat.read_xport, member, source, encoding=_BYTES_AS_TEXT)
    body, width = member[header.end() :], max(sum(about.variable_storage_width.values()), 1)
    begun = math.ceil(len(body.rstrip(b" \0")) / width)
    if begun * width > len(body):
        raise _not_whole(source, "it ends inside a row")
    stated = header["count"].strip()  # version 8 may count its rows; version 5 has zeros here
    if stated.isdigit() and int(stated) not in (0, begun):
        raise _not_whole(source, f"it has {begun} rows, and says that it has {int(stated)}")
    if len(frame) < begun:
        raise _not_whole(source, f"only {len(frame)} of its {begun} rows can be read")
    return _decoded(frame[:begun].copy(), columns, None, expected)


_GZIP_MARK = b"\x1f\x8b\x08\0\0\0\0\0"  # the specification puts this before a zlib stream
_ZLIB_STARTS = (b"x\x01", b"x^", b"x\x9c", b"x\xda")
_ZLIB_OR_GZIP = zlib.MAX_WBITS | 32
_SPACE = re.compile(r"\s*")


def is_packed(data: bytes) -> bool:
    return data.startswith((b"\x1f\x8b", *_ZLIB_STARTS))


def decompressed(data: bytes, source: str, limit: int) -> bytes:
    """Return the content of a dsjc file, which is written as zlib or as gzip."""
    if data.startswith(tuple(_GZIP_MARK + start for start in _ZLIB_STARTS)):
        data = data.removeprefix(_GZIP_MARK)
    content = bytearray()
    while data:  # gzip allows one stream after another
        stream = zlib.decompressobj(_ZLIB_OR_GZIP)
        try:
            content += stream.decompress(data, limit + 1 - len(content))
        except zlib.error as error:
            raise InputError(f"{source} is damaged ({error}). Copy it again.") from None
        if len(content) > limit:
            raise InputError(f"{source} unpacks to more than {limit // 10**6} MB, the limit.")
        if not stream.eof:
            raise InputError(f"{source} is cut short. Copy it again.")
        data = stream.unused_data.lstrip(b"\0")
    return bytes(content)


def _documents(text: str) -> Iterator[Any]:
    """Yield the one JSON value of a json file, or each of those of an ndjson file."""
    decoder, at = json.JSONDecoder(), 0
    while (space := _SPACE.match(text, at)) and space.end() < len(text):
        value, at = decoder.raw_decode(text, space.end())
        yield value


def _as_version_1_1(about: dict[str, Any]) -> dict[str, Any]:
    outer = about.get("clinicalData") or about.get("referenceData")
    if outer is None:
        return about
    (group,) = outer["itemGroupData"].values()
    return {"columns": group["items"], "rows": group["itemData"], "records": group.get("records")}


def read_dataset_json(text: str, source: str) -> pd.DataFrame:
    """Return the rows, if there are as many as the file says."""
    try:
        about, *lines = _documents(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{source} is cut short, or is not valid JSON: {error}.") from None
    try:
        about = _as_version_1_1(about)
        names = [str(column["name"]) for column in about["columns"]]
        rows = [*about.get("rows", []), *lines]
    except (LookupError, TypeError, AttributeError, ValueError):
        raise InputError(
            f"{source} is JSON, but not one data set in CDISC Dataset-JSON, which has columns "
            "and rows. Export it as that, or as xpt or CSV."
        ) from None
    if str(about.get("records")) not in ("None", str(len(rows)), f"{len(rows)}.0"):
        raise InputError(
            f"{source} has {len(rows)} rows, but says that it has {about['records']} records. "
            "It may be cut short: copy or export it again."
        )
    for n, row in enumerate(rows):
        if isinstance(row, dict) and row.keys() == set(names):
            rows[n] = row = [row[name] for name in names]
        whole = isinstance(row, list) and len(row) == len(names)
        if not whole or not {list, dict}.isdisjoint(map(type, row)):
            raise InputError(
                f"Row {n + 1} of {source} does not hold one value for each of its {len(names)} "
                "columns. Export it again."
            )
    return pd.DataFrame(rows, columns=names, dtype=object)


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
    if is_packed(data):
        data = decompressed(data, source, LARGEST_DATA_SET)
    if data.startswith(DATA_SET_START):
        return read_sas7bdat(data, source, columns, expected)
    if data.startswith(TRANSPORT_START):
        return read_transport(data, source, name, columns, expected)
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
        return read_dataset_json(text, source)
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
