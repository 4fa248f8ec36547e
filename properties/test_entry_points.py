"""All entry points accept, refuse and decide alike, on designs with every feature."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import wpgsd_lab as wl
from wpgsd_lab.generators.design_strategies import designs_of_any_graph

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*within its error", "ignore:.*are not defined", "ignore:.*above the tolerance"
)
FAULTS = {"none": None, "missing": np.nan, "out of range": 1.5, "given": 0.001}


def by_name(design, p):
    return dict(zip(design.hypotheses, p, strict=True))


def explained(design, p):
    decisions = wl.explain(design, by_name(design, p)).decisions.values()
    first = [decision.rejected_at or np.inf for decision in decisions]
    return np.arange(1, p.shape[1] + 1) >= np.array(first)[:, None]


def own_weights(design, members):
    return design.graph.intersection_weights()[members]


ENTRY_POINTS = {
    "adjusted_p": lambda design, p: wl.adjusted_p(design, by_name(design, p)).rejected.values,
    "explain": explained,
    "reject": lambda design, p: wl.reject(design, p[None])[0],
    "a built-in procedure": lambda design, p: wl.builtin()(design, p[None])[0],
    "a user's weights": lambda design, p: wl.from_weights(own_weights)(design, p[None])[0],
}


def trial(design, data):
    """Draw p-values for any number of analyses, with one of them perhaps spoilt."""
    held = data.draw(st.sampled_from(range(len(design.analyses), 0, -1)))
    p = np.full((len(design.hypotheses), held), 0.5)
    p[~design.tested[:, :held] | design.stopped[:, :held]] = np.nan
    drawn = data.draw(wl.strategies.p_values(design))[:, :held]
    p[:, : drawn.shape[1]] = drawn
    if (value := FAULTS[data.draw(st.sampled_from(["none"] * 4 + list(FAULTS)))]) is not None:
        p.flat[data.draw(st.integers(0, p.size - 1))] = value
    return p


def outcome(entry, *arguments):
    try:
        return entry(*arguments)
    except wl.InputError as error:
        return str(error)


@settings(max_examples=4 * settings().max_examples)
@given(designs_of_any_graph(), st.data())
def test_all_entry_points_accept_refuse_and_decide_alike(design, data):
    p = trial(design, data)
    whole = outcome(wl.analyze, design, by_name(design, p))
    for name, entry in ENTRY_POINTS.items():
        found = outcome(entry, design, p)
        if isinstance(whole, str):
            assert found == whole, name
        else:
            assert np.all((found == whole.rejected.values) | whole.borderline.values), name
    if not isinstance(whole, str):
        quick = wl.adjusted_p(design, by_name(design, p)).adjusted_p
        np.testing.assert_allclose(
            quick.where(whole.adjusted_p.notnull()), whole.adjusted_p, rtol=1e-9
        )


@settings(max_examples=settings().max_examples // 4)
@given(designs_of_any_graph(), st.data())
def test_so_does_the_report(design, data):
    p = by_name(design, trial(design, data))
    whole, page = outcome(wl.analyze, design, p), outcome(wl.report, design, p)
    if isinstance(whole, str):
        assert page == whole
    else:
        for name, rejected in zip(design.hypotheses, whole.rejected.values[:, -1], strict=True):
            verdict = page.partition(f"<strong>{name}</strong>:")[2].split()[0]
            assert verdict == ("rejected" if rejected else "not")
