"""Is the reported `error` honest? Generated designs, against a far tighter run.

Up to six statistics, the tight run asks for 1e-10. Beyond, it asks for 4e-6, which for seven
or eight statistics also changes the integrator, from Sobol points to Plackett's identity.
"""

import warnings

import hypothesis
import numpy as np
from hypothesis import strategies as st

import wpgsd_lab as wl
from studies.common import arguments
from wpgsd_lab.progress import track

options = arguments(__doc__)
KINDS = {  # hypotheses, analyses, the tight tolerance, and the number of designs
    "up to 6 statistics": ([(2, 2), (3, 2), (2, 3), (4, 1), (1, 6)], 1e-10, 120),
    "8 to 12 statistics": ([(3, 3), (4, 2), (2, 4), (4, 3)], 4e-6, 200),
}


def weights(count):
    """Draw weights above 0, so that the largest intersections hold every statistic."""
    parts = st.lists(st.integers(1, 9), min_size=count, max_size=count)
    return parts.map(lambda drawn: [part / sum(drawn) for part in drawn])


def generated(shapes, count):
    drawn = {}

    @hypothesis.settings(max_examples=20 * count, derandomize=True, database=None, deadline=None)
    @hypothesis.given(st.sampled_from(shapes), st.data())
    def draw(shape, data):
        designs = wl.strategies.designs(
            graphs=st.builds(wl.Graph.holm, st.just(shape[0]), weights(shape[0])),
            analyses=st.just(shape[1]),
            methods=st.sampled_from(["overall", "separate", "fixed"]),
            blocks=st.just(False),
        )
        drawn[data.draw(designs)] = None

    draw()
    return list(drawn)[:: len(drawn) // count][:count]  # neighbours are often alike


random = np.random.default_rng(0)
for kind, (shapes, tolerance, count) in KINDS.items():
    true, reported, designs = [], [], generated(shapes, 2 if options.small else count)
    for design in track(designs, kind):
        p = np.where(design.tested, 10 ** random.uniform(-4, -0.5, design.tested.shape), np.nan)
        observed = dict(zip(design.hypotheses, p, strict=True))
        usual = wl.analyze(design, observed)
        with warnings.catch_warnings(action="ignore", category=wl.AccuracyWarning):
            tight = wl.analyze(design, observed, tolerance=tolerance)
        bounds = abs(usual.p_bound / tight.p_bound - 1).max("hypothesis")
        error = np.fmax(bounds, abs(usual.repeated_p / tight.repeated_p - 1))
        # Only entries that the tight run does know better can test the reported error.
        telling = ((tight.error < usual.error / 3) & (usual.error > 1e-11)).values
        true += list(error.values[telling])
        reported += list(usual.error.values[telling])
    true, reported = np.array(true), np.array(reported)
    print(
        f"{kind}: {len(designs)} designs, {len(true)} entries, {np.mean(true <= reported):.2%} "
        "within the "
        f"reported error; largest true error {true.max(initial=0):.1e}, largest reported "
        f"{reported.max(initial=0):.1e}"
    )
