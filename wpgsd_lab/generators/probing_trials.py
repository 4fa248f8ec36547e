"""P-values just on either side of a procedure's bounds, where its faults are likeliest to show."""

import contextlib

import numpy as np

from wpgsd_lab.design.design import Design
from wpgsd_lab.errors import InputError
from wpgsd_lab.exact import labels
from wpgsd_lab.inference.analysis import boundaries
from wpgsd_lab.numeric.arrays import Floats

# A marginal p-value is a bound multiplied by one of these factors.
NEXT_TO = (0.999, 1.001, 0.97, 1.03, 0.7, 1.4)


def landmarks(design: Design, bounds: Floats | None = None) -> list[list[Floats]]:
    """Return the distinct positive p bounds of each hypothesis at each analysis.

    Without `bounds`, the design's bounds are used if the design is small enough to solve. Alpha
    stands in wherever there is no positive bound.
    """
    if bounds is None:
        bounds = np.zeros((1, *design.tested.shape))
        if len(design.hypotheses) <= labels.MOST_IN_CLOSURE // 2:
            with contextlib.suppress(InputError):  # a user's procedure may take what ours cannot
                bounds = boundaries(design).p_bound.values
    return [
        [
            np.unique(at[at > 0]) if np.any(at > 0) else np.array([design.alpha])
            for at in by_analysis
        ]
        for by_analysis in bounds.transpose(1, 2, 0)
    ]


def probing_trials(
    design: Design, bounds: Floats | None, count: int, random: np.random.Generator
) -> Floats:
    """Return p-values (trial, hypothesis, analysis) that mix large, tiny and marginal values."""
    p = np.full((count, *design.tested.shape), np.nan)
    marks = landmarks(design, bounds)
    # The share of large p-values varies by trial, so that in some trials one statistic crosses
    # alone.
    large = random.choice([0.15, 0.5, 0.85], count)
    for i, k in np.argwhere(design.tested):
        # A p-value that is not large is near a bound, of the order of alpha, or an extreme value.
        kinds = [
            random.choice(marks[i][k], count) * random.choice(NEXT_TO, count),
            design.alpha * 10 ** random.uniform(-2.5, 0.5, count),
            random.choice([0.0, 1e-15, 1e-6, 1.0], count),
        ]
        small = np.choose(random.choice(3, count, p=[0.65, 0.25, 0.1]), kinds)
        p[:, i, k] = np.where(
            random.random(count) < large, random.uniform(design.alpha, 1, count), small
        )
    p[:, design.stopped] = 1.0
    return p.clip(max=1.0)
