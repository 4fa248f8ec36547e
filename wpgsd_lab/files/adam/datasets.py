"""Reading an ADaM data set from any supported format into a DataFrame of normalised text.

The readers of SAS files come first, then Dataset-JSON, then the normalising of values, CSV and
parquet. `read_data_set` chooses among them. Each reader checks as far as its format allows that the
file is complete, since lost rows would silently lower the event counts.
"""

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
from wpgsd_lab.files.tables.footnotes import is_note
from wpgsd_lab.files.tables.sheets import Source, Unreadable, delimited
from wpgsd_lab.files.text import decode, format_of, read_bytes

# The first bytes of a sas7bdat file, and of a SAS transport (xpt) file.
_SAS7BDAT_START = b"\0" * 12 + b"\xc2\xea\x81\x60"
_TRANSPORT_START = b"HEADER RECORD*******LIB"
_RECORD = 80  # a transport file is made of records of this many bytes, the last padded by blanks
_LIBRARY_HEADER = 3 * _RECORD
# The header records that begin a data set, and its rows, in versions 5 and 8 of xpt.
_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(?:ER|V8)  HEADER RECORD!{7}")
_ROWS = re.compile(rb"HEADER RECORD\*{7}OBS(?:  |V8)   HEADER RECORD!{7}(?P<count>.{15}).{17}")
_BYTES_AS_TEXT = "ISO-8859-1"  # one character for each byte, so that nothing is lost
_Reader = Callable[..., Any]

# The specification of compressed Dataset-JSON puts these bytes before a zlib stream.
_GZIP_MARK = b"\x1f\x8b\x08\0\0\0\0\0"
_ZLIB_STARTS = (b"x\x01", b"x^", b"x\x9c", b"x\xda")
# Adding 32 to the window size makes zlib detect either kind of header.
_ZLIB_OR_GZIP = zlib.MAX_WBITS | 32
_SPACE = re.compile(r"\s*")

# The limit in bytes, before and after decompression, since the whole file is held in memory.
_LARGEST_DATA_SET = 200 * 10**6
_WHOLE = re.compile(r"(-?[0-9]+)[.,]0*")
_MAY_BE_THOUSANDS = re.compile(r"-?[1-9][0-9]{0,2}[.,]000")
_SCIENTIFIC = re.compile(r"-?[0-9](\.[0-9]+)?[eE][+-][0-9]{2}")
_DECIMAL_COMMA = re.compile(r"-?(0,[0-9]+|[0-9]+,[0-9]{1,2})")
_THREE_DECIMALS = re.compile(r"(-?[0-9]+\.[0-9]{3})?")
_BINARY_SUFFIXES = (".sas7bdat", ".xpt", ".parquet")
_EXPORT = "Export it as sas7bdat, xpt, Dataset-JSON, parquet or CSV."


def _parse(read: _Reader, data: bytes, source: str, **options: Any) -> tuple[pd.DataFrame, Any]:
    """Return the rows and metadata from a reader of pyreadstat, or raise InputError if it fails."""
    try:
        frame, metadata = read(io.BytesIO(data), disable_datetime_conversion=True, **options)
    except Exception as error:  # a damaged file can fail anywhere in pyreadstat
        raise _not_whole(source, str(error)) from None
    return frame, metadata


def _not_whole(source: str, sign: str) -> InputError:
    """Return the error for a truncated or damaged file. `sign` says what revealed the damage."""
    return InputError(f"{source} is cut short or damaged ({sign}). Copy or export it again.")


def _decoded(
    frame: pd.DataFrame, columns: Collection[str], declared: str | None, expected: Sequence[str]
) -> pd.DataFrame:
    """Decode the text in `columns`, which was read with one character for each byte.

    UTF-8 is tried first, then the encoding that the file declares, and last the code page in which
    the `expected` values appear.
    """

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


def _read_sas7bdat(
    data: bytes, source: str, columns: Collection[str], expected: Sequence[str]
) -> pd.DataFrame:
    """Return the rows of a sas7bdat file that are not marked deleted, with `columns` decoded."""
    read = pyreadstat.read_sas7bdat
    try:
        declared = _parse(read, data, source, metadataonly=True)[1].file_encoding
    except InputError:  # a label is not in the encoding that the file declares
        declared = None
    frame, metadata = _parse(read, data, source, encoding=_BYTES_AS_TEXT)
    if metadata.number_rows != len(frame):
        raise _not_whole(source, f"it has {len(frame)} of its {metadata.number_rows} rows")
    return _decoded(frame, columns, declared, expected)


def _members(data: bytes) -> list[bytes]:
    """Split a transport file into a file for each data set, which pyreadstat cannot do."""
    starts = [match.start() for match in _MEMBER.finditer(data) if match.start() % _RECORD == 0]
    ends = [*starts[1:], len(data)]
    return [data[:_LIBRARY_HEADER] + data[a:b] for a, b in zip(starts, ends, strict=False)]


def _choose(members: list[bytes], source: str, name: str) -> bytes:
    """Return a transport file's only data set, or else the data set called `name`."""
    if len(members) == 1:
        return members[0]
    options = {"metadataonly": True, "encoding": _BYTES_AS_TEXT}
    names = [_parse(pyreadstat.read_xport, m, source, **options)[1].table_name for m in members]
    chosen = [
        m for m, member_name in zip(members, names, strict=True) if str(member_name).upper() == name
    ]
    if len(chosen) != 1:
        raise InputError(
            f"{source} holds the data sets {names}. Name exactly one of them {name}, or export "
            "it to a file of its own."
        )
    return chosen[0]


def _read_transport(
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
    frame, metadata = _parse(pyreadstat.read_xport, member, source, encoding=_BYTES_AS_TEXT)
    # A file cut at the end of a record still parses, so count the rows from the bytes, without the
    # padding, and compare that count with the header's and with the rows that were read.
    body, width = member[header.end() :], max(sum(metadata.variable_storage_width.values()), 1)
    begun = math.ceil(len(body.rstrip(b" \0")) / width)
    if begun * width > len(body):
        raise _not_whole(source, "it ends inside a row")
    stated = header["count"].strip()  # version 8 may count its rows; version 5 has zeros here
    if stated.isdigit() and int(stated) not in (0, begun):
        raise _not_whole(source, f"it has {begun} rows, and says that it has {int(stated)}")
    if len(frame) < begun:
        raise _not_whole(source, f"only {len(frame)} of its {begun} rows can be read")
    return _decoded(frame[:begun].copy(), columns, None, expected)


def _is_compressed(data: bytes) -> bool:
    """Return True if the data begin like a gzip or a zlib stream."""
    return data.startswith((b"\x1f\x8b", *_ZLIB_STARTS))


def _decompressed(data: bytes, source: str, limit: int) -> bytes:
    """Decompress zlib or gzip data, such as a dsjc file, to at most `limit` bytes."""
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
    """Yield each top-level JSON value: one for a json file, and one per line for ndjson."""
    decoder, at = json.JSONDecoder(), 0
    while (space := _SPACE.match(text, at)) and space.end() < len(text):
        value, at = decoder.raw_decode(text, space.end())
        yield value


def _as_version_1_1(metadata: dict[str, Any]) -> dict[str, Any]:
    """Return a Dataset-JSON document with the keys of version 1.1, converting from version 1.0."""
    outer = metadata.get("clinicalData") or metadata.get("referenceData")
    if outer is None:
        return metadata
    (group,) = outer["itemGroupData"].values()
    return {"columns": group["items"], "rows": group["itemData"], "records": group.get("records")}


def _read_dataset_json(text: str, source: str) -> pd.DataFrame:
    """Return the rows of a Dataset-JSON file, checked against its stated number of records."""
    try:
        metadata, *lines = _documents(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{source} is cut short, or is not valid JSON: {error}.") from None
    try:
        metadata = _as_version_1_1(metadata)
        names = [str(column["name"]) for column in metadata["columns"]]
        rows = [*metadata.get("rows", []), *lines]
    except (LookupError, TypeError, AttributeError, ValueError):
        raise InputError(
            f"{source} is JSON, but not one data set in CDISC Dataset-JSON, which has columns "
            "and rows. Export it as that, or as xpt or CSV."
        ) from None
    if str(metadata.get("records")) not in ("None", str(len(rows)), f"{len(rows)}.0"):
        raise InputError(
            f"{source} has {len(rows)} rows, but says that it has {metadata['records']} records. "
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


def normalised_text(value: Any, expected: Sequence[str] = ()) -> str:
    """Return a value as normalised text, so that the same value compares equal across formats.

    For example 1, 1.0, "1.0" and b"1" all give "1", and a missing value gives "". Text like "1.000"
    is left alone, because it may mean a thousand.
    """
    if isinstance(value, bytes):
        value = decode(value.rstrip(b"\0"), "An ADaM value", expected)
    if pd.isna(value) is True:
        return ""
    if isinstance(value, float | np.floating | Decimal):
        # A DataFrame from pandas' own reader of transport files has 5.4e-79 for 0.
        return f"{round(float(str(value)), 12):.15g}"
    text = unicodedata.normalize("NFC", str(value)).strip()
    if _SCIENTIFIC.fullmatch(text):
        return normalised_text(float(text))
    if _DECIMAL_COMMA.fullmatch(text):
        text = text.replace(",", ".")
    whole = _WHOLE.fullmatch(text)
    return whole[1] if whole and not _MAY_BE_THOUSANDS.fullmatch(text) else text


def _spellings(values: Iterable[Any], expected: Sequence[str]) -> list[str]:
    """Return the normalised text of every value in a column."""
    listed = list(values)
    spelled = {value: normalised_text(value, expected) for value in set(listed)}
    texts = [value.strip() for value in spelled if isinstance(value, str)]
    # If the whole column has three decimals, then "1.000" means 1 and not a thousand.
    if all(map(_THREE_DECIMALS.fullmatch, texts)):
        spelled = {value: text.removesuffix(".000") for value, text in spelled.items()}
    return [spelled[value] for value in listed]


def _read_delimited(text: str, source: str) -> pd.DataFrame:
    """Read delimited text whose header is the first line with USUBJID, or else the first line.

    The delimiter is the candidate that occurs most often in the header. Blank lines and footnotes
    are skipped, and a row of the wrong length is an error.
    """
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
    """Read and validate a parquet file, with the optional dependency pyarrow."""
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
    """Read a data set with the reader that the file's first bytes call for."""
    source, suffix = str(path), Path(path).suffix.lower()
    if suffix in (".rds", ".rda", ".rdata"):
        raise InputError(f"{source} is an R file ({suffix[1:]}), which is not read. {_EXPORT}")
    data = read_bytes(path, _LARGEST_DATA_SET)
    if _is_compressed(data):
        data = _decompressed(data, source, _LARGEST_DATA_SET)
    if data.startswith(_SAS7BDAT_START):
        return _read_sas7bdat(data, source, columns, expected)
    if data.startswith(_TRANSPORT_START):
        return _read_transport(data, source, name, columns, expected)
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
        return _read_dataset_json(text, source)
    return _read_delimited(text, source)


def read_data_set(
    source: Source, name: str, columns: Collection[str], expected: Sequence[str]
) -> pd.DataFrame:
    """Return a data set with upper-case headings, and with `columns` as normalised text.

    `name` is "ADSL" or "ADTTE", and selects the data set if a transport file holds several. The
    values in `expected` help to choose a code page. Rows that are blank in all `columns` are
    dropped.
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
