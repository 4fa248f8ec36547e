"""Non-binding futility never raises the FWER, whether it is obeyed or not."""

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import wpgsd_lab as wl
from tests.helpers import equicorrelated
from wpgsd_lab.generators.design_strategies import designs_of_any_graph
from wpgsd_lab.inference.futility_bounds import futility_bounds
from wpgsd_lab.simulation.monte_carlo import decider_for
from wpgsd_lab.simulation.outcomes import unpack

# Rules are drawn for any hypothesis, also one that has no interim.
pytestmark = pytest.mark.filterwarnings("ignore:The futility of .* has no bound")


@st.composite
def designs_with_futility(draw):
    """Return a design, and the same with a futility rule for some of its hypotheses."""
    design = draw(designs_of_any_graph(analyses=st.integers(2, 3))).replace(futility=None)
    level = {"level": design.alpha}
    kinds = [
        st.fixed_dictionaries({"z": st.sampled_from([-0.5, 0, 1, 2.5])}),
        st.just({"conditional_power": 0.2} | level),
        st.just({"spending": {"family": "ldof"}, "beta": 0.2, "drift": 3} | level),
    ]
    if design.counts:
        kinds.append(st.just({"hazard_ratio": 0.95}))
    some = st.lists(st.sampled_from(design.hypotheses), min_size=1, unique=True)
    rules = {name: draw(st.one_of(kinds)) | {"stops": draw(some)} for name in draw(some)}
    # A rule that is derived from efficacy bounds is refused for a hypothesis that has none.
    for name in (name for name, rule in rules.items() if "level" in rule):
        assume(np.max(wl.alpha_spent(design, name, design.alpha)) > 0)
    return design, design.replace(futility=rules)


def rejections(design, z, futility, procedure=None):
    return unpack(decider_for(design, procedure, futility).of_z(z).rejected, len(z))


def gains_a_rejection(design, procedure=None):
    z = np.random.default_rng(0).normal(1.5, 1.3, (4000, *design.tested.shape))
    obeyed = rejections(design, z, futility_bounds(design), procedure)
    return (obeyed & ~rejections(design, z, None, procedure)).any()


@given(designs_with_futility())
def test_no_trial_gains_a_rejection(designs):
    """So the FWER cannot rise, under any effects and any distribution."""
    plain, futile = designs
    np.testing.assert_array_equal(wl.boundaries(futile).p_bound, wl.boundaries(plain).p_bound)
    assert not gains_a_rejection(futile)


@given(designs_with_futility(), st.data())
def test_the_simulated_fwer_is_at_most_that_without_futility(designs, data):
    plain, futile = designs
    drift = [data.draw(st.sampled_from([0, 0, -1, 3])) for _ in plain.hypotheses]
    is_open = np.isnan(plain.correlation.to_numpy()).any()
    options = {"trials": 2**15, "between": 0 if is_open else None}
    without = wl.power(plain, drift, **options)
    np.testing.assert_array_equal(
        wl.power(futile, drift, obey_futility=False, **options).fwer, without.fwer
    )
    obeyed = wl.power(futile, drift, **options)
    assert np.all(obeyed.fwer <= without.fwer)
    assert obeyed.fwer[-1] <= plain.alpha + 5 * obeyed.fwer_se[-1]


def test_a_procedure_that_reuses_a_stopped_hypothesis_s_alpha_is_caught():
    def reuses(design, p):
        level = np.where((p == 1).any(axis=1, keepdims=True), design.alpha / 2, design.alpha / 4)
        return np.logical_or.accumulate(p <= level, axis=2)

    design = equicorrelated(wl.Graph.holm(2), 0, [1, 2], futility={"z": 0})
    assert gains_a_rejection(design, reuses)
