"""The argument `between`, as one number or as a matrix over the hypotheses."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import wpgsd_lab as wl
from wpgsd_lab.design.between import read_between
from wpgsd_lab.design.normal_law import NormalLaw

NAMES = ["H1", "H2", "H3", "H4"]
COUNTS = {name: [50, 100] for name in NAMES} | {"H1 & H2": [25, 50], "H3 & H4": [25, 50]}
LAW = NormalLaw.of(
    wl.Design(
        wl.Graph.holm(4),
        alpha=0.025,
        method="overall",
        counts=COUNTS,
        spending={"family": "ldof"},
        blocks=[NAMES[:2], NAMES[2:]],
    )
)
MATRIX = np.array([[1, 0.5, 0.6, 0.3], [0.5, 1, 0.2, 0.4], [0.6, 0.2, 1, 0.5], [0.3, 0.4, 0.5, 1]])
FRAME = pd.DataFrame(MATRIX, NAMES, NAMES)


def changed(i, j, value, mirror=True):
    matrix = MATRIX.copy()
    matrix[i, j] = value
    if mirror:
        matrix[j, i] = value
    return matrix


@pytest.mark.parametrize(
    "given",
    [
        MATRIX,
        MATRIX.tolist(),
        changed(0, 1, np.nan),
        FRAME.iloc[[2, 0, 3, 1], [1, 2, 3, 0]],
        xr.DataArray(FRAME.iloc[::-1]),
    ],
)
def test_a_matrix_is_the_correlation_of_each_analysis(given):
    over_time = [[1, 0.5**0.5], [0.5**0.5, 1]]
    assert np.allclose(LAW.completed(read_between(LAW, given)), np.kron(over_time, MATRIX))


@pytest.mark.parametrize("given", [0.25, "1/4", np.float32(0.25), xr.DataArray(0.25)])
def test_a_number(given):
    assert read_between(LAW, given) == 0.25


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (0.9, "from about -0.75 to 0.75"),
        (np.eye(3), "4 by 4"),
        ([[1, 0], [0]], "4 by 4"),
        (changed(0, 2, 0.1, mirror=False), "symmetric"),
        (changed(0, 2, 1.2), "between -1 and 1"),
        (changed(0, 2, np.nan), "H1 with H3, which the design leaves open"),
        (changed(0, 1, 0.3), "H1 with H2, but the design gives 0.5"),
        (changed(0, 0, 0.0), "H1 with H1, but the design gives 1"),
        (changed(0, 2, -0.9), "not positive semidefinite"),
        (FRAME.rename(index={"H1": "H9"}), "H9"),
        (FRAME.rename(index={"H1": "H2"}), "each hypothesis once"),
    ],
)
def test_refusals(given, message):
    with pytest.raises(wl.InputError, match=message):
        read_between(LAW, given)
