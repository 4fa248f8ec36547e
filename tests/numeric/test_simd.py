"""The vector arithmetic of the kernels, against NumPy and SciPy."""

import inspect

import numpy as np
import pytest
from scipy import special

from wpgsd_lab.numeric.integrators import factor, factor_kernel, plackett, sobol, structure
from wpgsd_lab.numeric.integrators.simd import (
    LANES,
    carve,
    gaussian,
    keep_loops_as_written,
    largest,
    load,
    multiply,
    root,
    spread,
    store,
    sum_of,
    upper_tail,
)
from wpgsd_lab.numeric.jit import lean_kernel

# A kernel that failed to compile would otherwise be compared with itself.
pytestmark = pytest.mark.filterwarnings("error:numba .* could not compile")
compiled_and_plain = pytest.mark.parametrize(
    "version", [lambda kernel: kernel, inspect.unwrap], ids=["compiled", "plain"]
)


@lean_kernel
def normal(x, out):
    for at in range(0, x.size, LANES):
        store(out, (0, at), gaussian(load(x, (at,)), 37.5))
        store(out, (1, at), upper_tail(load(x, (at,)), 37.5))


@lean_kernel
def product(a, rows, b, out):
    multiply(a, rows, b, out, (rows.size, a.shape[1], b.shape[1]))


@lean_kernel
def every_operation(x, work):
    keep_loops_as_written()
    out, vector = carve(work, 3, (6, LANES)), load(x, (1, 2))
    store(out, (0, 0), (2.0 - vector) * vector / (vector + 0.5))
    store(out, (1, 0), root(vector * vector))
    store(out, (2, 0), spread(sum_of(vector)))
    store(out, (3, 0), spread(largest(vector)))
    store(out, (4, 0), gaussian(vector, 3.0))
    store(out, (5, 0), upper_tail(vector, 3.0))


@compiled_and_plain
def test_the_normal_distribution_is_relatively_accurate_far_into_its_tail(version):
    x = np.linspace(-37.5, 37.5, 4000)
    found = np.empty((2, x.size))
    version(normal)(x, found)
    np.testing.assert_allclose(found, [np.exp(-x * x / 2), special.ndtr(-x)], rtol=5e-13)


@compiled_and_plain
def test_the_product_of_chosen_rows(version):
    random = np.random.default_rng(0)
    a, b, rows = random.random((9, 5)), random.random((5, 16)), random.integers(9, size=8)
    found = np.empty((8, 16))
    version(product)(a, rows, b, found)
    np.testing.assert_allclose(found, a[rows] @ b, rtol=1e-14)


@pytest.mark.parametrize("entry", [1.0, -50.0, np.inf, -np.inf, np.nan])
def test_each_compiled_operation_agrees_with_its_plain_version(entry):
    x = np.random.default_rng(0).normal(0, 3, (2, 12))
    x[1, 4] = entry
    compiled, plain = np.zeros((2, 60))
    every_operation(x, compiled)
    with np.errstate(all="ignore"):
        inspect.unwrap(every_operation)(x, plain)
    np.testing.assert_allclose(plain, compiled, rtol=5e-13)


def shared_control(analyses):
    return np.kron(over_time(analyses), [[1, 0.5, 0.5], [0.5, 1, 0.5], [0.5, 0.5, 1]])


def nested_populations(analyses):
    return np.kron(over_time(analyses), over_time(3))


def over_time(analyses):
    t = np.arange(1, analyses + 1)
    return np.sqrt(np.minimum.outer(t, t) / np.maximum.outer(t, t))


def by_factor(corr, z):
    walk = structure.regular_walk(corr, ((0, 1, 2),) * (len(z) // 3))
    rule = factor.Factor(factor.plan_factor(walk), factor.Workspace(64))  # which must grow
    return rule.integrate(z, 1e-4, 0.01, True)


def by_plackett(corr, z):
    return plackett.Plackett(corr, 3).spend(z.tolist(), 1e-4, 0.01, False)


def by_sobol(corr, z):
    return sobol.Sobol(corr, 3).spend(z.tolist(), None, 0.01, False)


@pytest.mark.parametrize("design", [shared_control, nested_populations])
@pytest.mark.parametrize(
    ("rule", "analyses"), [(by_factor, 2), (by_factor, 3), (by_plackett, 2), (by_sobol, 2)]
)
def test_each_rule_gives_the_same_probability_as_plain_python(monkeypatch, design, rule, analyses):
    corr, z = design(analyses), np.linspace(3, 2.2, 3 * analyses)
    compiled = rule(corr, z)
    for module, name in [
        (factor_kernel, "lay_out"),
        (factor_kernel, "sum_over_paths"),
        (plackett, "plackett"),
        (sobol, "order_variables"),
        (sobol, "separate_variables"),
    ]:
        monkeypatch.setattr(module, name, inspect.unwrap(getattr(module, name)))
    with np.errstate(all="ignore"):
        assert rule(corr, z) == pytest.approx(compiled, rel=1e-11, abs=0)
    assert compiled[0] > 0.001
