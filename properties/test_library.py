"""Each procedure of the library passes verification in its own domain."""

import pytest

import wpgsd_lab as wl

LIBRARY = [
    wl.common_constant,
    wl.truncated_holm([2, 2]),
    wl.truncated_hochberg([2, 2], 0.7),
    wl.group_sequential_hochberg(),
    wl.delayed_recycling(2),
    wl.shaffer(),
    wl.combination_test(),
    wl.combination_test("simes"),
]


@pytest.mark.parametrize("procedure", LIBRARY, ids=lambda procedure: procedure.name)
def test_it_is_valid_in_its_domain(procedure, options):
    report = wl.verify(procedure, **options | {"effort": options["effort"] / 3})
    assert report.passed, report
    assert not report.coverage.unreadable
