"""Every way of telling a trial gives the answer of a brute-force model of its patients."""

import dataclasses
import json
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import event, given
from hypothesis import strategies as st

import wpgsd_lab as wl
from properties import patients

pytestmark = pytest.mark.filterwarnings("ignore:.*logrank", "ignore:.*reached its planned final")
SURVIVORS = 10


def design_keys(trial, /, **keys):
    names = list(trial.comparisons)
    return {
        "alpha": 0.025,
        "method": "overall",
        "hypotheses": names,
        "weights": [f"1/{len(names)}"] * len(names),
        "edges": {},
        "spending": {"family": "ldpocock"},
        **keys,
    }


def description(trial):
    """Return the table `trial`, without its allocation and events."""
    return {
        "comparisons": {
            name: {"treatment": treated, "control": control, "population": "+".join(strata)}
            for name, (treated, control, strata) in trial.comparisons.items()
        },
        "populations": {"+".join(strata): strata for *_, strata in trial.comparisons.values()},
    }


def events(trial, held=None):
    return {arm: {s: trial.events(arm, s)[:held] for s in trial.units} for arm in trial.allocation}


def by_trial(trial, **keys):
    stated = {"allocation": trial.allocation} if trial.stated else {}
    table = description(trial) | stated | {"events": events(trial)}
    return wl.Design.from_dict(design_keys(trial, trial=table, **keys))


def other_plan(trial):
    """Return a plan with other events, so that nothing observed can be right by copying it."""
    units = {s: [31 + 7 * n] * trial.analyses for n, s in enumerate(trial.units)}
    return dataclasses.replace(trial, units=units)


def by_observed_events(trial):
    return by_trial(other_plan(trial), observed_events=events(trial))


def by_observed_counts(trial):
    return by_trial(other_plan(trial), observed_counts=trial.counts())


def by_adam(trial, held=None, /, **keys):
    subjects = trial.patients(SURVIVORS).rename(columns={"arm": "TRT01P", "stratum": "STRATUM"})
    subjects["USUBJID"] = [f"S{n}" for n in range(len(subjects))]
    cuts = range(held or trial.analyses)
    adam = {
        "adsl": ["adsl.csv" for _ in cuts],
        "adtte": [f"adtte{k}.csv" for k in cuts],
        "hypotheses": {
            name: {"PARAMCD": "OS", "treatment": treated, "control": control, "STRATUM": strata}
            for name, (treated, control, strata) in trial.comparisons.items()
        },
        **({"allocation": trial.allocation} if trial.stated else {}),
    }
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        subjects.drop(columns="seen_at").to_csv(folder / "adsl.csv", index=False)
        for k in cuts:
            censored = (subjects.seen_at > k).astype(int)
            adtte = pd.DataFrame({"USUBJID": subjects.USUBJID, "PARAMCD": "OS", "CNSR": censored})
            adtte.to_csv(folder / f"adtte{k}.csv", index=False)
        (folder / "d.json").write_text(json.dumps(design_keys(trial, adam=adam, **keys)))
        return wl.load_design(folder / "d.json")


def by_survival(trial):
    """All patients enter at once, and each period's hazard gives the events that were drawn."""
    entry, enrolment, hazard = 1e-7, {}, {}
    for stratum, added in trial.units.items():
        at_risk = sum(added) + SURVIVORS - np.cumsum([0, *added])
        hazard[stratum] = (-np.diff(np.log(at_risk))).tolist()
        rate = float(at_risk[0]) * sum(trial.allocation.values()) / entry
        enrolment[stratum] = {"durations": [entry], "rates": [rate]}
    knots = {"knots": list(range(1, trial.analyses))} if trial.analyses > 1 else {}
    ratios = dict.fromkeys(list(trial.allocation)[1:], 1)
    survival = {
        "enrolment": enrolment,
        "allocation": trial.allocation,
        "endpoints": {"OS": {"hazard": hazard, "hazard_ratio": ratios, **knots}},
        "analyses": [{"date": k + 1} for k in range(trial.analyses)],
    }
    return wl.Design.from_dict(design_keys(trial, trial=description(trial), survival=survival))


def counts_can_leave_it_open(trial):
    """Counts do not show one comparison's events in the population of another with other arms."""
    populations = {tuple(strata) for *_, strata in trial.comparisons.values()}
    pooled = any(len(treated + control) > 2 for treated, control, _ in trial.comparisons.values())
    return len(populations) > 1 and (pooled or len(set(trial.allocation.values())) > 1)


@pytest.mark.parametrize(
    "tell", [by_trial, by_observed_events, by_observed_counts, by_adam, by_survival]
)
@given(trial=patients.trials())
def test_every_way_of_telling_a_trial_agrees_with_its_patients(tell, trial):
    try:
        design = tell(trial)
    except wl.InputError as error:
        may_refuse = tell is by_observed_counts and counts_can_leave_it_open(trial)
        if may_refuse and "Give observed_events" in str(error):
            event("refused")
            return
        raise
    tolerance = 1e-6 if tell is by_survival else 1e-12  # its patients enter over 1e-7 of a period
    np.testing.assert_allclose(design.correlation.to_numpy(), trial.correlation(), atol=tolerance)

    errors = trial.standard_errors()
    table = wl.power(design.replace(method="bonferroni"), standardized_difference=0.3, trials=1024)
    means = table.mean_z.transpose("hypothesis", "analysis")
    np.testing.assert_allclose(means, 0.3 / errors, rtol=tolerance)

    own = {name: trial.counts()[name] for name in trial.comparisons}
    ratios = {name: [0.9] * trial.analyses for name in own}
    found = wl.confidence_bounds(
        design.replace(method="bonferroni"), hazard_ratio=ratios, events=own
    )
    stated = found.standard_error.transpose("hypothesis", "analysis")
    np.testing.assert_allclose(stated, errors, rtol=tolerance)


def stated_effect(trial, name):
    """Return a hypothesis's effect as a protocol would state it."""
    treated, control, _ = trial.comparisons[name]
    if trial.sd:
        sides = {"treatment": treated, "control": control}
        sd = {key: np.sqrt(trial.side(name, arm).variance.mean()) for key, arm in sides.items()}
        return {"difference": 0.5, "sd": sd}
    rate = trial.side(name, control)["mean"].mean()
    rates = {"treatment": rate + 0.1, "control": rate}
    return {"rates": rates, "scale": trial.scale, "stratified": trial.stratified}


def by_measurements(trial, observed):
    """Tell the trial as a plan, or as the observed course of a plan with other variances."""
    by_stratum = len({tuple(sizes.items()) for sizes in trial.allocation.values()}) > 1
    counted = {}
    for stratum, sizes in trial.allocation.items():
        for arm, size in sizes.items():
            counted.setdefault(arm, {})[stratum] = (size * np.cumsum(trial.units[stratum])).tolist()
    allocation = trial.allocation if by_stratum else trial.allocation["s2"]
    keys = {"effects": {name: stated_effect(trial, name) for name in trial.comparisons}}
    if trial.margins:
        keys["null"] = {name: trial.margins[arm] for name, (arm, *_) in trial.comparisons.items()}
    planned = counted
    if observed:
        analyses = len(trial.units["s1"])
        planned = {
            arm: {s: [50 * trial.allocation[s][arm] * (k + 1) for k in range(analyses)] for s in by}
            for arm, by in counted.items()
        }
        keys |= {"observed_events": counted, "observed_effects": {}}
        for name, (treated, control, _) in trial.comparisons.items():
            stated = keys["effects"][name]
            if trial.sd:
                key, seen, stated["sd"] = "sd", stated["sd"], 1
            else:
                sides = {"treatment": treated, "control": control}
                seen = {side: trial.side(name, arm)["mean"].mean() for side, arm in sides.items()}
                key, stated["rates"] = "rates", {"treatment": 0.6, "control": 0.5}
            keys["observed_effects"][name] = {key: {s: [v] * analyses for s, v in seen.items()}}
    table = description(trial) | {"allocation": allocation, "events": planned}
    return wl.Design.from_dict(design_keys(trial, trial=table, **keys))


@pytest.mark.parametrize("observed", [False, True])
@given(trial=patients.measured_trials())
def test_rates_means_and_allocation_by_stratum_agree_with_the_patients(observed, trial):
    design = by_measurements(trial, observed)
    np.testing.assert_allclose(design.correlation.to_numpy(), trial.correlation(), atol=1e-9)


def under_way(plan, course, way, held, **keys):
    if way == "events":
        return by_trial(plan, observed_events=events(course, held), **keys)
    if way == "counts":
        counts = {label: row[:held] for label, row in course.counts().items()}
        return by_trial(plan, observed_counts=counts, **keys)
    stated = {"allocation": plan.allocation} if plan.stated else {}
    return by_adam(
        course, held, trial=description(plan) | stated | {"events": events(plan)}, **keys
    )


@pytest.mark.filterwarnings("ignore:.*after it was stopped")
@given(plan=patients.trials(least_analyses=2, most_hypotheses=3), data=st.data())
def test_no_later_call_moves_an_earlier_bound(plan, data):
    """The trial may run early or late, hold an extra analysis, and stop a hypothesis."""
    extra = data.draw(st.none() | st.integers(1, plan.analyses)) if plan.analyses < 3 else None
    analyses = plan.analyses + (extra is not None)
    course = dataclasses.replace(plan, units=data.draw(patients.units(list(plan.units), analyses)))
    ways = ["events", "adam"] + ([] if counts_can_leave_it_open(plan) else ["counts"])
    way = data.draw(st.sampled_from(ways))
    stop = data.draw(st.none() | st.integers(1, analyses - 1))
    keys = {
        "method": data.draw(st.sampled_from(["overall", "separate", "bonferroni"])),
        "spending_time": data.draw(st.sampled_from([None, "minimum"])),
    }
    earlier = None
    for held in range(1, analyses + 1):
        if extra and held >= extra:
            keys["unplanned"] = [extra]
        if stop and held > stop:
            keys["stopped_after"] = {"H1": stop}
        bounds = wl.boundaries(under_way(plan, course, way, held, **keys), tolerance=1e-3).p_bound
        if earlier is not None:
            np.testing.assert_allclose(bounds.sel(analysis=earlier.analysis), earlier, rtol=1e-9)
        earlier = bounds.sel(analysis=range(1, held + 1))
