"""SAS data sets and transport files. pyreadstat reads the rows, and this checks they are whole."""

import io
import math
import re
from collections.abc import Callable, Collection, Sequence
from typing import Any

import pandas as pd
import pyreadstat

from wpgsd_lab.errors import InputError
from wpgsd_lab.files.text import decode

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
