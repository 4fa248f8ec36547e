"""The check that each intersection's declared bounds make a test of level alpha."""

from collections.abc import Iterator

import numpy as np

from wpgsd_lab.design.normal_law import NormalLaw
from wpgsd_lab.exact import labels
from wpgsd_lab.numeric.arrays import Floats
from wpgsd_lab.numeric.crossing import crossing_probability

SLACK = 2e-4  # an excess this small, relatively, may be the numerical error of a bound


def local_tests(
    law: NormalLaw, bounds: Floats, most: int
) -> Iterator[tuple[tuple[int, ...], Floats]]:
    """Yield the members and the bounds by statistic of tests with up to `most` statistics."""
    listed = labels.intersections(len(law.design.hypotheses))
    tables = np.nan_to_num(bounds[:, law.owner, law.analysis]) * law.observable
    for members, table in zip(listed[::-1], tables[::-1], strict=True):
        inside = (law.owner[:, None] == members).any(axis=1)
        if np.count_nonzero(table * inside) <= most:
            yield members, table * inside


def excessive_level(law: NormalLaw, p_bound: Floats) -> tuple[float, float] | None:
    """Return a level above alpha that the bounds have, and the open correlation that gives it."""
    limit = law.design.alpha * (1 + SLACK)
    if p_bound.sum() <= limit:
        return None
    for between in law.extremes:
        corr, _ = law.root(between)
        for rtol in (1e-3, SLACK / 3, SLACK / 40):  # finer only while in doubt
            level, error = crossing_probability(p_bound, corr, rtol)
            if level + error <= limit:
                break
        if level - 3 * error > limit:
            return level, between
    return None
