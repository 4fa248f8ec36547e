"""Event counts from CDISC ADaM data: one ADSL and one ADTTE for each analysis."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from wpgsd_lab.cautions import warns_once
from wpgsd_lab.design.schema import DESIGN_KEYS, checked_keys
from wpgsd_lab.design.timing import MOST_ANALYSES, read_tested_at
from wpgsd_lab.exact import labels
from wpgsd_lab.files.sheets import Source
from wpgsd_lab.files.tally import Schedule, Tally


def _schedule(
    tested_at: Mapping[str, Sequence[int]] | None, hypotheses: Mapping[str, Any]
) -> Schedule | None:
    if tested_at is None:
        return None
    key = {"tested_at": DESIGN_KEYS["tested_at"]}
    listed = checked_keys({"tested_at": tested_at}, key, "the arguments")["tested_at"]
    return read_tested_at(listed, labels.hypothesis_names(hypotheses), MOST_ANALYSES)


@warns_once
def adam_counts(
    analyses: Sequence[tuple[Source, Source]],
    hypotheses: Mapping[str, Mapping[str, Any]],
    *,
    arm: str = "TRT01P",
    allocation: Mapping[Any, Any] | None = None,
    tested_at: Mapping[str, Sequence[int]] | None = None,
) -> dict[str, list[float]]:
    """Count each hypothesis's events, and those that pairs share.

    Parameters
    ----------
    analyses : sequence of (ADSL, ADTTE)
        A pair for each analysis held: sas7bdat, xpt, Dataset-JSON, parquet or CSV files, or
        DataFrames. A row of ADTTE with CNSR 0 is an event.
    hypotheses : mapping
        For each, its ``PARAMCD``, its ``treatment`` and ``control`` arms (several are pooled),
        and the values (one or a list) that any further column must have, such as
        ``{"ITTFL": "Y"}``.
    arm : str, default "TRT01P"
        The column that names the arms.
    allocation : mapping, optional
        The randomisation ratio by arm, like ``{"E1": 1, "E2": 1, "C": 2}``. By default it is
        equal, unless the arms' sizes are plainly not.
    tested_at : mapping, optional
        The analyses, from 1, of each hypothesis that is not tested at all of them. It needs no
        rows at the others. By default, an endpoint may be absent from the first or last cuts.

    Returns
    -------
    dict
        Lists by analysis, for a design's `counts` or `observed_counts`. Pairs on different
        endpoints are left out, because counts do not give their correlation. A list ends early
        if its hypothesis is done and has no more rows.

    Raises
    ------
    InputError
        If a file is cut short, the two files disagree, a selected value is absent or has a second
        spelling, or a subject has two rows for one hypothesis.

    Warns
    -----
    AssumptionWarning
        If selected subjects have no ADTTE row or no arm; if an ANLzzFL flag marks only some rows
        and none is selected on; or if the arms' sizes stand in for the allocation, or contradict
        it (Pearson's test at 1%).

    See Also
    --------
    adam_events : The subjects and events behind these counts, by arm.

    Notes
    -----
    For equal arms that are not pooled, a pair's count is its common events. Otherwise it is the
    number that gives the pair its correlation, and need not be whole. The allocation is taken to
    be the same in every population and throughout the trial.

    Examples
    --------
    >>> import pandas as pd
    >>> adsl = pd.DataFrame({"USUBJID": range(1200), "TRT01P": ["E1", "E2", "C", "C"] * 300})
    >>> adtte = adsl.assign(PARAMCD="OS", CNSR=[0] * 600 + [1] * 600)
    >>> doses = {e: {"PARAMCD": "OS", "treatment": e, "control": "C"} for e in ("E1", "E2")}
    >>> wl.adam_counts([(adsl, adtte)], doses, allocation={"E1": 1, "E2": 1, "C": 2})
    {'E1': [450], 'E1 & E2': [150], 'E2': [450]}
    """
    tally = Tally(analyses, hypotheses, arm, _schedule(tested_at, hypotheses))
    return tally.counts(tally.allocation(allocation))


@warns_once
def adam_events(
    analyses: Sequence[tuple[Source, Source]],
    hypotheses: Mapping[str, Mapping[str, Any]],
    *,
    arm: str = "TRT01P",
    tested_at: Mapping[str, Sequence[int]] | None = None,
) -> pd.DataFrame:
    """Tabulate the subjects and events that are counted, to check against the trial's own tables.

    Parameters
    ----------
    analyses : sequence of (ADSL, ADTTE)
        A pair of files or DataFrames for each analysis held.
    hypotheses : mapping
        What each selects, as for `adam_counts`.
    arm : str, default "TRT01P"
        The column that names the arms.
    tested_at : mapping, optional
        The analyses, from 1, of each hypothesis that is not tested at all of them.

    Returns
    -------
    pandas.DataFrame
        The columns hypothesis, analysis, arm, subjects and events. The subjects are those with
        a row in ADTTE. An analysis at which a hypothesis has none is left out.

    Raises
    ------
    InputError
        As `adam_counts` does.

    Warns
    -----
    AssumptionWarning
        If selected subjects have no ADTTE row or no arm, or an ANLzzFL flag is passed over.

    See Also
    --------
    adam_counts : The counts for a design.

    Examples
    --------
    >>> import pandas as pd
    >>> adsl = pd.DataFrame({"USUBJID": range(6), "TRT01P": ["E", "C"] * 3})
    >>> adtte = pd.DataFrame({"USUBJID": range(6), "PARAMCD": "OS", "CNSR": [0, 0, 1, 0, 1, 1]})
    >>> wl.adam_events([(adsl, adtte)], {"H1": {"PARAMCD": "OS", "treatment": "E", "control": "C"}})
      hypothesis  analysis arm  subjects  events
    0         H1         1   E         3       1
    1         H1         1   C         3       2
    """
    return Tally(analyses, hypotheses, arm, _schedule(tested_at, hypotheses)).table()
