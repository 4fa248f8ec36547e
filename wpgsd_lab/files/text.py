"""Reading a file's bytes, recognising its format, and decoding it as text."""

import codecs
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from wpgsd_lab.atomic import PathLike
from wpgsd_lab.errors import InputError

# The limit, in bytes, for a design or a table. A larger file is probably the wrong file.
LARGEST_FILE = 5 * 10**6
# Byte order marks. UTF-32 comes first, because its little-endian mark begins like UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# The legacy encodings in which spreadsheet programs save CSV, with Western European first.
_CODE_PAGES = [
    f"cp{n}" for n in (1252, 1250, 1251, *range(1253, 1259), 874, 932, 936, 949, 950, 850)
]
_FORMATS = {  # by their first bytes
    b"PK\x03\x04": "a zip archive or a workbook",
    b"\xd0\xcf\x11\xe0": "an xls or password-protected workbook",
    b"\x1f\x8b": "a gzip file, such as R's rds or RData",
    b"BZh9": "a bzip2 file, such as R's rds or RData",
    b"\xfd7zXZ": "an xz file, such as R's rds or RData",
    b"X\n\0\0": "an R file (rds)",
    b"RDX": "an R file (RData)",
    b"**COMPRESSED**": "a SAS file from PROC CPORT, which only SAS reads",
    b"HEADER RECORD*": "a SAS transport file",
    b"\0" * 12 + b"\xc2\xea\x81": "a SAS file",
    b"$FL2": "an SPSS file",
    b"$FL3": "an SPSS file",
    b"<stata_dta>": "a Stata file",
    b"PAR1": "a parquet file",
    b"ARROW1": "an Arrow (feather) file",
    b"\x89HDF": "a netCDF or HDF5 file",
    b"%PDF": "a PDF document",
    b"{\\rtf": "an RTF document",
    b"<?xml": "an XML document",
}


def format_of(data: bytes) -> str | None:
    """Return a description of a known format other than plain text, from the first bytes."""
    return next((name for start, name in _FORMATS.items() if data.startswith(start)), None)


def fold(text: str) -> str:
    """Normalise the case, spacing and Unicode form of a text, so that names can be compared."""
    return " ".join(unicodedata.normalize("NFKC", text).replace("\u200b", "").casefold().split())


def read_bytes(path: PathLike, limit: int = LARGEST_FILE) -> bytes:
    """Return a file's content. Raise InputError if it is unreadable or exceeds `limit` bytes."""
    try:
        with Path(path).open("rb") as file:
            # A pipe has no size to ask for, so the read is limited too.
            data = b"" if Path(path).stat().st_size > limit else file.read(limit + 1)
            if len(data) > limit or file.read(1):
                raise InputError(
                    f"{path} is larger than {limit // 10**6} MB, the limit. Is it the right file?"
                )
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    return data


def decode(data: bytes, path: PathLike, expected: Sequence[str] | None = None) -> str:
    """Return the text of a file, with Unix line endings.

    UTF-8, UTF-16 and UTF-32 are always accepted. A legacy code page is accepted only if `expected`,
    the names that should occur in the text, is given. The code page in which these names occur most
    often is chosen, and a statistical guess breaks ties.
    """
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
    try:
        # Zero bytes suggest UTF-16 or UTF-32 without a byte order mark.
        if encoding == "utf-8" and b"\0" in data:
            encoding = (
                _detect(data, ["utf_16_le", "utf_16_be", "utf_32_le", "utf_32_be"]) or encoding
            )
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if expected is None or encoding != "utf-8":
            line = data[: error.start].count(b"\n") + 1
            raise InputError(
                f"{path} is not {encoding.upper()} text at line {line}. Save it as UTF-8."
            ) from None
        pages = [*_CODE_PAGES, "mac_roman"]
        readings = [
            data.decode(page, "replace") for page in (_detect(data, pages) or pages[0], *pages)
        ]
        names = [fold(name) for name in expected if not name.isascii()]
        text = max(
            readings, key=lambda reading: sum(map(fold(reading).count, names)) if names else 0
        )
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Save it as UTF-8 text.")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _detect(data: bytes, candidates: list[str]) -> str | None:
    """Return the candidate encoding that best fits the start of the data, or None if none fits."""
    from charset_normalizer import from_bytes

    best = from_bytes(data[:100_000], cp_isolation=candidates, threshold=1.0).best()
    return best.encoding if best else None
