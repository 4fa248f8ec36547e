"""Both adaptive tests control the FWER, on drawn designs and under drawn rules."""

import numpy as np
import pytest
from hypothesis import Phase, assume, find, given, settings
from hypothesis import strategies as st

import wpgsd_lab as wl
from properties.conftest import LONG

EXAMPLES = settings(max_examples=300 if LONG else 25, phases=[Phase.generate])
GROWTHS = st.sampled_from([0.1, 10.0, 0.5, 1.0, 3.0])


@st.composite
def rules(draw):
    """Draw a rule that drops those who trail, and sizes the rest by how the leader stands."""
    ratio = draw(st.sampled_from([np.inf, 1.0, 4.0]))
    threshold, ahead, behind = (
        draw(st.sampled_from([0.08, 0.03, 0.3])),
        draw(GROWTHS),
        draw(GROWTHS),
    )

    def rule(design, p):
        latest = np.nan_to_num(p[:, :, -1], nan=1.0)
        best = latest.min(axis=1)
        keep = latest / ratio <= best[:, None]
        return wl.Adaptation(keep, np.where(best < threshold, ahead, behind))

    return rule


@st.composite
def adaptive_trials(draw):
    """Draw a design, and the options of `fwer_curve` that give its effects and its rule."""
    planned = {name: st.just(False) for name in ("observed", "matrix")}
    graphs = wl.strategies.graphs(hypotheses=st.integers(1, 3))
    design = draw(wl.strategies.designs(graphs=graphs, analyses=st.integers(2, 3), **planned))
    null = draw(st.sampled_from(design.hypotheses))
    drifts = st.sampled_from([0.0, 30.0, 2.0])
    return design, {
        "hypothesis": null,
        "others": {name: draw(drifts) for name in design.hypotheses if name != null},
        "adapt": draw(rules()),
        "after": draw(st.integers(1, len(design.analyses) - 1)),
    }


def exceeds_alpha(procedure, trial):
    """Return True if the FWER is above alpha by more than 4 standard errors."""
    design, options = trial
    curve = wl.fwer_curve(procedure, design, drift=[0], effort=1 / 8, seed=1, **options)
    return bool(curve.fwer - 4 * curve.fwer_se > design.alpha)


@pytest.mark.filterwarnings("ignore::wpgsd_lab.AssumptionWarning")
@pytest.mark.parametrize(
    "procedure", [wl.conditional_error_test(), wl.combination_test()], ids=repr
)
@EXAMPLES
@given(adaptive_trials())
def test_the_fwer_is_at_most_alpha(procedure, trial):
    assume(not procedure.domain.excludes(trial[0]))
    assert not exceeds_alpha(procedure, trial)


@pytest.mark.filterwarnings("ignore::wpgsd_lab.AssumptionWarning")
def test_the_same_check_fails_a_test_that_ignores_the_adaptation():
    search = settings(EXAMPLES, max_examples=500)  # it ends at the first that fails
    assert find(adaptive_trials(), lambda trial: exceeds_alpha(wl.reject, trial), settings=search)
