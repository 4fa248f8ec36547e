"""Event counts from CDISC ADaM data: one ADSL and one ADTTE for each analysis."""

import csv
import io
import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from wpgsd_lab.errors import InputError, unknown
from wpgsd_lab.exact import labels
from wpgsd_lab.files.sheets import Source
from wpgsd_lab.files.text import decode, fold, read_bytes

LARGEST_DATA_SET = 200 * 10**6  # bytes
_SAS_FORMATS = {".sas7bdat": "sas7bdat", ".xpt": "xport"}
_ROLES = ("treatment", "control")


def _text(value: Any, expected: Sequence[str] = ()) -> str:
    """Return one spelling of a value, whether its file holds it as bytes, text or a number."""
    if isinstance(value, bytes):
        value = decode(value.rstrip(b"\0"), "An ADaM value", expected)
    if isinstance(value, float):  # pandas reads a transport file's 0 as 5.4e-79
        return "" if pd.isna(value) else f"{round(value, 12):.15g}"
    text = "" if pd.isna(value) else str(value).strip()
    whole, point, decimals = text.replace(",", ".").partition(".")
    return whole if point and whole.isdigit() and not decimals.strip("0") else text


def _read(source: Source, needed: set[str], expected: Sequence[str]) -> pd.DataFrame:
    """Return a data set with upper-case column names, and the needed columns as text."""
    if isinstance(source, pd.DataFrame):
        frame = source
    else:
        data = read_bytes(source, LARGEST_DATA_SET)
        sas = _SAS_FORMATS.get(Path(source).suffix.lower())
        try:
            if sas:
                frame = pd.read_sas(io.BytesIO(data), format=sas, encoding=None)
            else:
                text = decode(data, source, expected)
                start = text.rfind("\n", 0, max(text.upper().find("USUBJID"), 0)) + 1  # skip titles
                delimiter = max(",;\t|", key=text[start:].partition("\n")[0].count)
                table = pd.read_csv(
                    io.StringIO(text[start:]),
                    sep=delimiter,
                    header=None,
                    dtype=str,
                    keep_default_na=False,
                    skipinitialspace=True,
                )
                frame = table[1:].set_axis(table.iloc[0], axis=1)
        except InputError:
            raise
        except (ValueError, csv.Error, ArithmeticError, LookupError, AssertionError) as error:
            reason = " ".join(str(error).split())
            raise InputError(f"Cannot read {source} as {sas or 'CSV'}: {reason}") from None
    frame = frame.rename(columns=lambda name: str(name).strip().upper())
    for name in needed & set(frame.columns[frame.columns.duplicated()]):
        raise InputError(f"An ADaM data set has two columns {name}. Keep one.")
    frame = frame.loc[:, ~frame.columns.duplicated()].astype(object)
    kept = sorted(needed & set(frame.columns))
    for name in kept:
        frame[name] = frame[name].map({v: _text(v, expected) for v in frame[name].unique()})
    return frame[(frame[kept] != "").any(axis=1)] if kept else frame


def _join(adsl: pd.DataFrame, adtte: pd.DataFrame, needed: set[str], where: str) -> pd.DataFrame:
    for name, frame, columns in (
        ("ADSL", adsl, ["USUBJID"]),
        ("ADTTE", adtte, ["USUBJID", "PARAMCD", "CNSR"]),
    ):
        if frame.empty:
            raise InputError(f"{name} of {where} has no rows. Is it the right file?")
        for column in columns:
            if column not in frame:
                raise InputError(f"{name} of {where} has no column {column}. Is it the right file?")
    for column in sorted(needed - {*adsl.columns, *adtte.columns}):
        raise unknown(
            "column", column, sorted({*adsl.columns, *adtte.columns}), f"the data of {where}"
        )
    for subject in adsl.USUBJID[adsl.USUBJID.duplicated()]:
        raise InputError(f"ADSL of {where} has two rows for subject {subject!r}. Keep one.")
    for subject in adtte.USUBJID[~adtte.USUBJID.isin(adsl.USUBJID)]:
        raise InputError(
            f"Subject {subject!r} is in ADTTE but not in ADSL of {where}. Use files of one data "
            "cut."
        )
    joined = adtte.merge(adsl, on="USUBJID", suffixes=("", " in ADSL"))
    for column in sorted(needed & {*adsl.columns} & {*adtte.columns} - {"USUBJID"}):
        for subject in joined.USUBJID[joined[column] != joined[f"{column} in ADSL"]]:
            raise InputError(
                f"ADSL and ADTTE of {where} disagree on {column} for subject {subject!r}."
            )
    return joined


def _events(
    data: pd.DataFrame, name: str, choice: dict[str, list[str]], arm: str, where: str
) -> dict[str, int]:
    """Return the subjects with an event: +1 on the treatment and -1 on the control."""
    rows = data
    for key, values in choice.items():
        column = arm if key in _ROLES else key
        for value in sorted(set(values) - set(data[column])):
            raise unknown(
                f"{column} value", value, sorted(set(data[column]))[:20], f"{name}, at {where}"
            )
        meant = {fold(value).rstrip(".") for value in values}
        for value in sorted(set(data[column]) - set(values)):
            if fold(value).rstrip(".") in meant:  # leaving it out would lose events unnoticed
                raise InputError(
                    f"{column} at {where} also holds {value!r}, beside what {name} selects. "
                    "Correct the data, or list both spellings."
                )
        if key not in _ROLES:
            rows = rows[rows[column].isin(values)]
    rows = rows[rows[arm].isin(choice["treatment"] + choice["control"])]
    for subject in rows.USUBJID[rows.USUBJID.duplicated()]:
        raise InputError(
            f"{name} selects two ADTTE rows for subject {subject!r} at {where}. Add a column that "
            "tells them apart."
        )
    codes = pd.to_numeric(rows.CNSR, errors="coerce")
    for subject, flag, code in zip(rows.USUBJID, rows.CNSR, codes, strict=True):
        if not (code >= 0 and float(code).is_integer()):
            raise InputError(
                f"CNSR is {flag!r} for subject {subject!r} at {where}. Give 0 for an event, and "
                "above 0 if censored."
            )
    events = rows[codes == 0]
    return {
        s: 1 if a in choice["treatment"] else -1
        for s, a in zip(events.USUBJID, events[arm], strict=True)
    }


def _read_choice(name: str, given: Mapping[str, Any]) -> dict[str, list[str]]:
    choice = {
        key.lower() if key.lower() in _ROLES else key.upper(): [
            _text(v) for v in (values if isinstance(values, list | tuple) else [values])
        ]
        for key, values in given.items()
    }
    if len(choice.get("PARAMCD", ())) != 1 or not all(choice.get(role) for role in _ROLES):
        raise InputError(f"The hypothesis {name} needs one PARAMCD, a treatment and a control.")
    if set(choice["treatment"]) & set(choice["control"]):
        raise InputError(f"The hypothesis {name} has the same arm as treatment and control.")
    return choice


def endpoints(hypotheses: Mapping[str, Mapping[str, Any]]) -> list[list[str]]:
    """Return the hypotheses in groups of one PARAMCD."""
    groups: dict[str, list[str]] = {}
    for name, given in hypotheses.items():
        groups.setdefault(_read_choice(name, given)["PARAMCD"][0], []).append(name)
    return list(groups.values())


def adam_counts(
    analyses: Sequence[tuple[Source, Source]],
    hypotheses: Mapping[str, Mapping[str, Any]],
    *,
    arm: str = "TRT01P",
) -> dict[str, list[int]]:
    """Count each hypothesis's events, and those that pairs share.

    Parameters
    ----------
    analyses
        An (ADSL, ADTTE) pair for each analysis: sas7bdat, xpt or CSV files, or DataFrames.
    hypotheses
        For each, its `PARAMCD`, its `treatment` and `control` arms, and the values (one or a
        list) that any further column must have, such as ``{"ITTFL": "Y"}``.
    arm
        The column that names the arms.

    Returns
    -------
    dict
        For a design's `counts` or `observed_counts`. Pairs on different endpoints are left
        out, because counts do not give their correlation.
    """
    names, arm = labels.hypothesis_names(hypotheses), arm.upper()
    choices = {name: _read_choice(name, hypotheses[name]) for name in names}
    needed = {"USUBJID", "CNSR", arm, *itertools.chain(*choices.values())} - set(_ROLES)
    expected = [
        value for choice in choices.values() for values in choice.values() for value in values
    ]
    counts: dict[str, list[int]] = {}
    for k, pair in enumerate(analyses, 1):
        if not isinstance(pair, list | tuple) or len(pair) != 2:
            raise InputError("Give a list with one pair (ADSL, ADTTE) for each analysis.")
        where = f"analysis {k}"
        adsl, adtte = (_read(source, needed, expected) for source in pair)
        data = _join(adsl, adtte, needed, where)
        events = {name: _events(data, name, choices[name], arm, where) for name in names}
        for group in endpoints(hypotheses):
            for a, b in itertools.combinations_with_replacement(group, 2):
                shared = sum(
                    sign * events[b].get(subject, 0) for subject, sign in events[a].items()
                )
                counts.setdefault(a if a == b else f"{a} & {b}", []).append(shared)
    return counts
