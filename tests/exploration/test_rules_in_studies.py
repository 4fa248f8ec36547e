"""Rules of adaptation in studies, sweeps and stores."""

import pickle

import pytest
import sympy

import wpgsd_lab as wl
from tests.planning.test_power_under_a_rule import FEW, arms, one


def test_a_rules_parameter_is_a_symbol_and_the_store_resumes(tmp_path):
    def study(**keys):
        rule = wl.keep_best(sympy.Symbol("n"), **keys)
        return wl.Study(arms(3), drift=2, adapt=rule, procedure=wl.reject, trials=FEW)

    result = wl.sweep(study(), {"n": [1, 2]}, store=tmp_path)
    assert result.kept.sum("hypothesis").values.tolist() == [1, 2]
    assert wl.sweep(study(), {"n": [1, 2]}, store=tmp_path).identical(result)
    with pytest.raises(wl.InputError, match="differs in the option adapt"):
        wl.sweep(study(reallocate=True), {"n": [1, 2]}, store=tmp_path)


def test_rules_are_an_axis():
    rule = pickle.loads(pickle.dumps(wl.promising_zone()))
    assert rule == wl.promising_zone()
    design = one((100, 150, 200))
    result = wl.sweep(wl.Study(design, drift=2, after=2, trials=FEW), {"adapt": [None, rule]})
    assert result.adapt.values.tolist() == ["None", repr(rule)]
    assert (result.power[0] == wl.power(design, 2, trials=FEW).power).all()
    assert (result.power[1] == wl.power(design, 2, adapt=rule, after=2, trials=FEW).power).all()
    assert wl.design_of(result.isel(adapt=1)) == design


def test_a_rules_parameter_is_optimized():
    rule = wl.promising_zone(max_growth=sympy.Symbol("g"))
    study = wl.Study(one(), drift=2, adapt=rule, procedure=wl.reject, trials=FEW)
    assert wl.optimize(study, {"g": (1, 1.5)}, starts=2).values["g"] > 1.45
    with pytest.raises(wl.InputError, match="holds a symbol"):
        wl.power(one(), 2, adapt=rule)
