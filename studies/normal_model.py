"""When does the normal model fail? The errors of logrank tests, over events and allocation.

Every trial here has no effect, enrols for a year, has a median survival of a year, and is analysed
once, when three in five patients have died. The script fails if the level that a survival design
warns of is not borne out.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import wpgsd_lab as wl
from studies.common import arguments, save
from wpgsd_lab.design.survival.timeline import logrank_level

options = arguments(__doc__)
warnings.filterwarnings("ignore", ".*not close to normal")  # that is what is measured here
ALPHA, WITH_EVENTS = 0.025, 0.6


def null_trial(events, allocation):
    """Return a design that compares each arm with the last, which is the control."""
    treated = list(allocation)[:-1]
    survival = {
        "enrolment": {"durations": [12], "rates": [events / WITH_EVENTS / 12]},
        "allocation": allocation,
        "endpoints": {"OS": {"median": 12, "hazard_ratio": dict.fromkeys(treated, 1)}},
        "analyses": [{"events": events, "endpoint": "OS"}],
    }
    trial = {"comparisons": {arm: {"treatment": arm} for arm in treated}}
    graph = wl.Graph.holm(treated)
    return wl.Design(graph, alpha=ALPHA, method="overall", survival=survival, trial=trial)


def one_test(events, ratio, trials):
    design = null_trial(events, {"E": ratio, "C": 1})
    result = wl.simulate_patients(design, trials=trials, seed=events + round(10 * ratio)).squeeze()
    estimate = logrank_level(ALPHA, events, events / WITH_EVENTS, ratio)
    return [events, ratio, result.fwer.item(), result.fwer_se.item(), estimate]


def shared_control(sizes, trials):
    """Return the error of one test alone, and the FWER under each formula for the correlation."""
    design = null_trial(450, dict(zip(["E1", "E2", "C"], sizes, strict=True)))
    described = design.replace(survival=None).to_dict()["trial"]
    published = design.replace(survival=None, trial=described | {"allocation": None})

    def published_formula(_design, p):
        return wl.reject(published, p)

    def alone(_design, p):
        return p <= ALPHA

    paired = wl.simulate_patients(
        design, trials=trials, procedure=published_formula, against="overall"
    )
    single = wl.simulate_patients(design, trials=trials // 2, procedure=alone, seed=1)
    return {
        "one logrank test alone": single.power.mean().item(),
        "published formula": paired.fwer.item(),
        "from the allocation": (paired.fwer - paired.fwer_difference).item(),
    }


TRIALS = 5000 if options.small else 200_000
EVENTS, RATIOS = ([30], [1, 3]) if options.small else ([15, 30, 60, 120, 240, 480], [0.5, 1, 2, 3])
levels = pd.DataFrame(
    [one_test(events, ratio, TRIALS) for events in EVENTS for ratio in RATIOS],
    columns=["events", "treated to control", "simulated", "se", "estimated"],
)
print(f"One test at {ALPHA}, from {TRIALS:,} trials (standard errors up to {levels.se.max():.4f})")
shown = levels.set_index(["events", "treated to control"])[["simulated", "estimated"]]
print(shown.unstack().round(4).to_string())

TRIALS = 1000 if options.small else 500_000
SIZES = [(1, 1, 2)] if options.small else [(1, 1, 1), (1, 1, 2), (2, 2, 1)]
table = pd.DataFrame({":".join(map(str, sizes)): shared_control(sizes, TRIALS) for sizes in SIZES})
error = np.sqrt(ALPHA * (1 - ALPHA) / TRIALS)
print(f"\nE1:E2:C at 450 events: the FWER, from {TRIALS:,} trials (standard error {error:.5f})")
print(table.T.round(4).to_string())
print("The first column is the mean of both tests, in half as many trials.")

figure = Figure(figsize=(7, 4), layout="constrained")
axes = figure.add_subplot(xscale="log", xlabel="events", ylabel=f"true level of a test at {ALPHA}")
axes.axhline(ALPHA, color="0.7")
for ratio, own in levels.groupby("treated to control"):
    label = f"{ratio:g}:1" if ratio >= 1 else f"1:{1 / ratio:g}"
    (line,) = axes.plot(own.events, own.estimated, linewidth=1)
    axes.errorbar(
        own.events, own.simulated, 2 * own.se, fmt="o", color=line.get_color(), label=label
    )
axes.set_xticks(EVENTS, EVENTS)
axes.minorticks_off()
axes.legend(title="treated to control\n(lines: the estimate)", frameon=False)
save(figure, options, "normal_model")

# The estimate is the start of an expansion, so it may miss a quarter of the departure from alpha.
allowed = 4 * levels.se + (levels.estimated - ALPHA).abs() / 4
if not ((levels.simulated - levels.estimated).abs() <= allowed).all():
    sys.exit("The estimated level of the logrank test is not borne out.")
