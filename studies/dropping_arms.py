"""Conditional error against the combination test, as more arms are dropped half-way."""

import xarray as xr

import wpgsd_lab as wl
from studies.common import arguments, save

options = arguments(__doc__)
arms = ["A", "B", "C", "D"][: 2 if options.small else 4]
trial = {
    "comparisons": {arm: {"treatment": arm, "control": "control"} for arm in arms},
    "events": {arm: [50, 100] for arm in [*arms, "control"]},
}
design = wl.Design(
    wl.Graph.holm(arms), alpha=0.025, method="overall", spending=wl.Spending("ldof"), trial=trial
)


def evaluate(dropped, drift):
    """Both tests see the same trials, and the same choice of arms."""
    rule = wl.keep_best(len(arms) - dropped)
    result = wl.power(design, drift, adapt=rule, against=wl.combination_test(), trials=2**15)
    last = result.sel(analysis=2, drop=True)
    return xr.Dataset(
        {
            "power": last.power_any,
            "gain": last.power_any_difference,
            "error": last.power_any_difference_se,
            "patients": last.expected_total_events,
        }
    )


drifts = {
    "one arm works": [3] + [0] * (len(arms) - 1),
    "a rising response": [3 * (n + 1) / len(arms) for n in range(len(arms))],
    "all arms work alike": [2.3] * len(arms),
}
result = wl.sweep(evaluate, {"dropped": range(len(arms)), "drift": drifts})
print(result[["power", "gain", "error", "patients"]].to_dataframe().round(4).to_string())
labels = {
    "dropped": f"arms dropped half-way, of {len(arms)}",
    "drift": "effects",
    "gain": "power by conditional error, less that of the combination test",
}
figure = wl.plot_sweep(result.gain, hue="drift", labels=labels, difference=True)
figure.axes[0].set_xticks(range(len(arms)))
save(figure, options, "dropping_arms")
