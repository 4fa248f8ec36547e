"""The class `SurvivalModel`, which holds the assumptions of a survival trial.

`survival_keys.py` reads and checks the keys, and `expected_events.py` does the arithmetic. This
module is the public, labelled layer over the two.
"""

from __future__ import annotations

import functools
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from wpgsd_lab.design.schema import for_a_file, symbols_within, walk
from wpgsd_lab.design.survival.expected_events import Forecast, Group, forecast_of
from wpgsd_lab.design.survival.survival_keys import (
    STATES,
    AnalysisRule,
    arms_of,
    read_survival,
    strata_of,
)
from wpgsd_lab.errors import InfeasibleError, InputError, unknown
from wpgsd_lab.exact import numbers
from wpgsd_lab.exact.numbers import Number
from wpgsd_lab.numeric.arrays import Floats

if TYPE_CHECKING:
    import xarray as xr


def model_positions(
    chosen: str | Iterable[str] | None, names: Sequence[str], kind: str, where: str = ""
) -> tuple[int, ...]:
    """Return the sorted positions in `names` of the `chosen` names. None chooses all names."""
    listed = [chosen] if isinstance(chosen, str) else list(names if chosen is None else chosen)
    if not listed:
        raise InputError(f"No {kind} is named. Give some of: {', '.join(names)}.")
    for name in listed:
        if name not in names:
            raise unknown(kind, name, names, where)
    return tuple(sorted({names.index(name) for name in listed}))


def _from_zero(given: ArrayLike, what: str) -> Floats:
    """Return a number or a list as a one-dimensional array, if no value is negative or NaN."""
    try:
        values = np.atleast_1d(np.array(given, float))
    except (TypeError, ValueError):
        values = np.array([math.nan])
    if values.ndim != 1 or not (values >= 0).all():
        raise InputError(f"{what} must be a number from 0, or a list of such numbers.")
    return values


def _labelled(values: Floats, name: str, **coords: Floats | Sequence[str]) -> xr.DataArray:
    """Return the values as a DataArray whose dimensions are the keywords, in order."""
    import xarray as xr  # slow to import, and a design does not need it

    axes = {
        dim: labels if isinstance(labels, np.ndarray) else np.array(labels, object)
        for dim, labels in coords.items()
    }
    return xr.DataArray(values, axes, list(axes), name)


@dataclass(frozen=True, init=False, repr=False, eq=False)
class SurvivalModel:
    """Enrolment, hazards and dropout, and the rules that time the analyses.

    Given to a design as `survival`, it supplies the counts and the effects. Times are in any one
    unit, and dates count from the start of enrolment. Numbers are exact, and may be symbols.

    Parameters
    ----------
    enrolment : mapping
        `durations` and `rates`, of all arms and strata together. `patients` may stand in place
        of the last duration. Or such a table for each stratum, in place of `strata`.
    allocation : mapping
        The ratio of patients, by arm. Or such a table for each stratum, without the arms that
        are not open there.
    endpoints : mapping
        For each endpoint: the control's `hazard` or `median`, the `hazard_ratio` of every other
        arm, and optionally the hazard of `dropout`, and the `knots`, which are the times since
        entry at which these change. Each value is a number, a list by period, or a table of
        those by stratum or arm.
    strata : mapping, optional
        The prevalence of each stratum. They sum to 1.
    analyses : sequence of mappings, optional
        A rule for each analysis: `date`; `follow_up` of the last patient; a time `after_previous`
        analysis; `events` of a `hypothesis`, or of an `endpoint` in all patients; a `fraction` of
        those at the last analysis; or the `latest` or `earliest` of a list of rules. A design
        needs them.
    illness_death : sequence of str, optional
        The names of PFS and OS, in that order. Every death is then a PFS event too. In place of
        its own hazard, OS may have the tables `before_progression` and `after_progression`.

    Raises
    ------
    InputError
        If a key is missing, unknown or impossible.

    See Also
    --------
    timeline : The dates, events and effects of a design's analyses.
    simulate_patients : Power from simulated patients.

    Examples
    --------
    >>> model = wl.SurvivalModel(
    ...     enrolment={"durations": [18], "rates": [30]},
    ...     allocation={"C": 1, "E": 1},
    ...     endpoints={"OS": {"median": 12, "hazard_ratio": {"E": 0.7}}},
    ... )
    >>> model.expected_events([18, 30]).sum(["endpoint", "stratum"]).values.round(1)
    array([[102.1,  78.2],
           [186.1, 151.9]])
    """

    _keys: dict[str, Any]

    def __init__(
        self,
        *,
        enrolment: Mapping[str, Any],
        allocation: Mapping[str, Number],
        endpoints: Mapping[str, Mapping[str, Any]],
        strata: Mapping[str, Number] | None = None,
        analyses: Sequence[Mapping[str, Any]] | None = None,
        illness_death: Sequence[str] | None = None,
    ) -> None:
        keys = {
            "enrolment": enrolment,
            "allocation": allocation,
            "endpoints": endpoints,
            "strata": strata,
            "analyses": analyses,
            "illness_death": illness_death,
        }
        self._read(keys, ())

    def _read(self, given: Mapping[str, Any], symbols: Sequence[str]) -> None:
        """Check the keys and store them in this frozen model."""
        object.__setattr__(self, "_keys", read_survival(given, symbols))
        if not self.symbols:
            _ = self.forecast  # refuses hazards that are impossible together

    @classmethod
    def from_dict(cls, mapping: Mapping[str, Any], symbols: Sequence[str] = ()) -> SurvivalModel:
        """Build a model from the table `survival` of a design file.

        Parameters
        ----------
        mapping : mapping
            The class's parameters as keys, and optionally `symbols`.
        symbols : sequence of str, optional
            Further names that text such as "1 - p" may use.

        Returns
        -------
        SurvivalModel
            The checked model.
        """
        self = object.__new__(cls)
        self._read(mapping, symbols)
        return self

    def to_dict(self, *, exact: bool = False) -> dict[str, Any]:
        """Return the keys of the table `survival`.

        Parameters
        ----------
        exact : bool, optional
            Give SymPy numbers, in place of the numbers and text of a file.

        Returns
        -------
        dict
            What `from_dict` reads back as an equal model.
        """
        if exact:
            return dict(walk(lambda value: value, self._keys))
        keys = for_a_file(self._keys)
        return {"symbols": list(self.symbols), **keys} if self.symbols else dict(keys)

    def replace(self, **changes: Any) -> SurvivalModel:
        """Return the model with some keys changed.

        Parameters
        ----------
        **changes
            New values of the class's parameters. None removes a key.

        Returns
        -------
        SurvivalModel
            A new model.
        """
        return SurvivalModel.from_dict(self._keys | changes, self.symbols)

    def subs(self, values: Mapping[Any, Number]) -> SurvivalModel:
        """Return the model with symbols replaced by values.

        Parameters
        ----------
        values : mapping
            From symbols, or their names, to numbers.

        Returns
        -------
        SurvivalModel
            A new model.
        """
        chosen = numbers.substitutions(values, self.symbols)
        return SurvivalModel.from_dict(numbers.substitute(self._keys, chosen))

    @functools.cached_property
    def symbols(self) -> tuple[str, ...]:
        """The names of the free symbols."""
        return symbols_within(self._keys)

    @property
    def arms(self) -> tuple[str, ...]:
        """The names of the arms."""
        return arms_of(self._keys)

    @property
    def strata(self) -> tuple[str, ...]:
        """The names of the strata; "all" if the model has none."""
        return strata_of(self._keys)

    @property
    def endpoints(self) -> tuple[str, ...]:
        """The names of the endpoints."""
        return tuple(self._keys["endpoints"])

    @property
    def analyses(self) -> tuple[AnalysisRule, ...]:
        """The rule that times each analysis, with exact numbers."""
        return tuple(self.to_dict(exact=True).get("analyses", ()))

    @property
    def control(self) -> str | None:
        """The arm that every `hazard_ratio` leaves out, or None if there is no such arm."""
        tables = [
            table.get(state, table)
            for table in self._keys["endpoints"].values()
            for state in STATES
        ]
        ratios = [table["hazard_ratio"] for table in tables if "hazard_ratio" in table]
        left = [arm for arm in self.arms if not any(arm in listed for listed in ratios)]
        return left[0] if len(left) == 1 else None

    @property
    def patients(self) -> float:
        """The number of patients in the whole trial."""
        return self.forecast.enrolment.patients

    @functools.cached_property
    def forecast(self) -> Forecast:
        """The model as plain arrays, for internal calculations that go by position."""
        if self.symbols:
            raise InputError(
                f"The survival model holds the symbols {', '.join(self.symbols)}. Give them "
                "values with subs."
            )
        return forecast_of(self._keys)

    def expected_events(self, times: ArrayLike) -> xr.DataArray:
        """Compute the events expected by each date, in closed form.

        Parameters
        ----------
        times : array_like
            Dates. Infinity gives the most events that can be expected.

        Returns
        -------
        xarray.DataArray
            Cumulative events over (time, endpoint, arm, stratum).
        """
        dates = _from_zero(times, "times")
        axes = {"endpoint": self.endpoints, "arm": self.arms, "stratum": self.strata}
        return _labelled(self.forecast.events(dates), "events", time=dates, **axes)

    def expected_patients(self, times: ArrayLike) -> xr.DataArray:
        """Compute the patients who have entered by each date.

        Parameters
        ----------
        times : array_like
            Dates.

        Returns
        -------
        xarray.DataArray
            Patients over (time, arm, stratum).
        """
        dates = _from_zero(times, "times")
        entered = self.forecast.patients(dates)
        return _labelled(entered, "patients", time=dates, arm=self.arms, stratum=self.strata)

    def average_hazard_ratio(
        self, times: ArrayLike, *, strata: Sequence[str] | None = None, control: str | None = None
    ) -> xr.DataArray:
        """Compute each arm's average hazard ratio against the control, by each date.

        Parameters
        ----------
        times : array_like
            Dates.
        strata : sequence of str, optional
            The population; all strata by default.
        control : str, optional
            The arm to compare with; by default, the one without a `hazard_ratio`.

        Returns
        -------
        xarray.DataArray
            Over (time, endpoint, arm), without the control. It is NaN before any event.

        Notes
        -----
        The logarithms of the hazard ratios of each stratum and period are averaged, with the
        two arms' expected events as weights. If the allocation differs by stratum, the weights are
        multiplied by q (1 - q) for the treated fraction q, and only the strata in which both arms
        are open take part.
        """
        dates, base = _from_zero(times, "times"), control or self.control
        if base is None:
            raise InputError("No arm is plainly the control. Name it with control.")
        (against,) = model_positions(base, self.arms, "arm")
        within = model_positions(strata, self.strata, "stratum")
        treated = [a for a in range(len(self.arms)) if a != against]
        ratios = np.full((len(dates), len(self.endpoints), len(treated)), np.nan)
        for e, a in np.ndindex(ratios.shape[1:]):
            both = self.forecast.allocation[treated[a]] * self.forecast.allocation[against] > 0
            if concurrent := tuple(s for s in within if both[s]):
                comparison = Group(e, (treated[a],), (against,), concurrent)
                ratios[:, e, a] = self.forecast.average_hazard_ratio(comparison, dates)
        axes = {"endpoint": self.endpoints, "arm": [self.arms[a] for a in treated]}
        return _labelled(ratios, "average_hazard_ratio", time=dates, **axes)

    def date_of(
        self,
        events: ArrayLike,
        *,
        endpoint: str | None = None,
        arms: Sequence[str] | None = None,
        strata: Sequence[str] | None = None,
    ) -> xr.DataArray:
        """Find the dates by which numbers of events are expected.

        Parameters
        ----------
        events : array_like
            The numbers of events.
        endpoint : str, optional
            Needed if the model has several.
        arms, strata : sequence of str, optional
            Whose events count; everyone's by default.

        Returns
        -------
        xarray.DataArray
            Dates over the dimension `events`.

        Raises
        ------
        InfeasibleError
            If a number is never reached. The message gives the most that can be.
        """
        counts, chosen = (
            _from_zero(events, "events"),
            model_positions(endpoint, self.endpoints, "endpoint"),
        )
        if len(chosen) > 1:
            raise InputError(f"Name the endpoint: one of {', '.join(self.endpoints)}.")
        group = Group(
            chosen[0],
            model_positions(arms, self.arms, "arm"),
            (),
            model_positions(strata, self.strata, "stratum"),
        )
        dates = np.array([self.forecast.date_of(group, count) for count in counts])
        if np.isinf(dates).any():
            raise never_reached(f"{counts.max():g} events", self.forecast, group)
        return _labelled(dates, "date", events=counts)

    @functools.cached_property
    def _text(self) -> str:
        return json.dumps(self.to_dict())  # the order of arms and strata is part of a model

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SurvivalModel) and self._text == other._text

    def __hash__(self) -> int:
        return hash(self._text)

    def __reduce__(self) -> tuple[Any, ...]:
        return SurvivalModel.from_dict, (self._keys,)

    def __repr__(self) -> str:
        return f"SurvivalModel.from_dict({self.to_dict()!r})"


def never_reached(wanted: str, forecast: Forecast, group: Group) -> InfeasibleError:
    """Return the error for a count of events above all that can be expected."""
    return InfeasibleError(
        f"{wanted} are never reached: the most that can be expected, with unending follow-up, is "
        f"{forecast.count(group, math.inf):.6g}. Ask for fewer events, or enrol more patients."
    )
