"""Events that the parametric test saves over Bonferroni, against the overlap of two populations."""

from fractions import Fraction

import xarray as xr

import wpgsd_lab as wl
from studies.common import arguments, save

options = arguments(__doc__)


def evaluate(share, objective):
    """H1 is a subgroup that holds `share` of the events of H2, the overall population."""
    trial = {
        "comparisons": {"H1": {"population": "subgroup"}, "H2": {"population": "all"}},
        "events": {"subgroup": [200 * share, 400 * share], "all": [200, 400]},
        "nested": [["subgroup", "all"]],
    }
    design = wl.Design(
        wl.Graph.holm(2), alpha=0.025, method="separate", spending=wl.Spending("ldof"), trial=trial
    )
    size = wl.sample_size(design, 0.9, objective, hazard_ratio=0.75).sel(
        hypothesis="H2", analysis=2, drop=True
    )
    return xr.Dataset({"events needed": size.counts, "events saved": size.counts_saved})


shares = [Fraction(n, 10) for n in range(2, 11, 8 if options.small else 1)]
result = wl.sweep(evaluate, {"share": shares, "objective": ["power_any", "H2", "power_all"]})
print(result[["events needed", "events saved"]].to_dataframe().unstack().round(1))
figure = wl.plot_sweep(result["events saved"], hue="objective")
figure.axes[0].set_xlabel("the subgroup's share of all events")
save(figure, options, "events_saved")
