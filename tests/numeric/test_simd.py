"""The vector arithmetic of the kernels, against NumPy and SciPy."""

import numpy as np
from scipy import special

from wpgsd_lab.numeric.integrators.simd import LANES, gaussian, load, multiply, store, upper_tail
from wpgsd_lab.numeric.jit import lean_kernel


@lean_kernel
def normal(x, out):
    for at in range(0, x.size, LANES):
        store(out, (0, at), gaussian(load(x, (at,)), 37.5))
        store(out, (1, at), upper_tail(load(x, (at,)), 37.5))


@lean_kernel
def product(a, rows, b, out):
    multiply(a, rows, b, out, (rows.size, a.shape[1], b.shape[1]))


def test_the_normal_distribution_is_relatively_accurate_far_into_its_tail():
    x = np.linspace(-37.5, 37.5, 4000)
    found = np.empty((2, x.size))
    normal(x, found)
    np.testing.assert_allclose(found, [np.exp(-x * x / 2), special.ndtr(-x)], rtol=5e-13)


def test_the_product_of_chosen_rows():
    random = np.random.default_rng(0)
    a, b, rows = random.random((9, 5)), random.random((5, 16)), random.integers(9, size=8)
    found = np.empty((8, 16))
    product(a, rows, b, found)
    np.testing.assert_allclose(found, a[rows] @ b, rtol=1e-14)
