"""Trials under a rule of adaptation, and what a procedure sees of them."""

import numpy as np
import pytest
from scipy import stats

import wpgsd_lab as wl
from wpgsd_lab.simulation.adapted_trials import adapted_z, choose

INFORMATION = np.array([100.0, 150.0, 400.0])
DESIGN = wl.Design(
    wl.Graph.holm(2),
    alpha=0.025,
    method="bonferroni",
    spending=wl.Spending("ldof"),
    counts={"H1": INFORMATION, "H2": INFORMATION},
)


def pooled(stages, sizes):
    return np.cumsum(stages * np.sqrt(sizes), axis=2) / np.sqrt(np.cumsum(sizes, axis=2))


def test_a_grown_trial_is_the_trial_with_those_sizes():
    noise, effect = np.random.default_rng(1).standard_normal((50, 2, 3)), 0.1
    planned = np.tile(np.diff(INFORMATION, prepend=0), (50, 2, 1))
    z = pooled(noise + effect * np.sqrt(planned), planned)

    def rule(design, p):
        return wl.Adaptation(keep=p[:, :, 0] < 0.3, growth=0.5 + 5 * p[:, 0, 0])

    made = choose(DESIGN, rule, z, 1)
    sizes = planned * np.where([False, True, True], made.growth[:, None, None], 1)
    stages = noise + effect * np.sqrt(sizes)
    dropped = ~made.keep[..., None] & [False, True, True]
    found = adapted_z(DESIGN, z, np.tile(effect * np.sqrt(INFORMATION), (2, 1)), made)
    assert dropped.any()
    assert found == pytest.approx(np.where(dropped, -np.inf, pooled(stages, sizes)))

    seen = {}

    def procedure(design, *, stage_z, adaptation):
        seen.update(stage_z=stage_z, growth=adaptation.growth, after=adaptation.after)
        return stage_z > 9

    wl.Procedure(procedure)(DESIGN, stats.norm.sf(found), adaptation=made)
    assert seen["stage_z"] == pytest.approx(np.where(dropped, -np.inf, stages))
    assert (seen["growth"] == made.growth).all()
    assert seen["after"] == 1


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (None, "returns wl.Adaptation"),
        (wl.Adaptation(keep=np.ones((4, 2))), "keep must be booleans"),
        (wl.Adaptation(growth=np.ones((4, 2))), "growth must be numbers"),
        (wl.Adaptation(growth=0), "above 0"),
        (wl.Adaptation(growth=np.nan), "above 0"),
    ],
)
def test_a_wrong_answer_of_a_rule_is_named(answer, message):
    with pytest.raises(wl.InputError, match=message):
        choose(DESIGN, lambda design, p: answer, np.zeros((4, 2, 3)), 1)
