"""The tables of Zhao et al. and of Anderson et al. (2022), recomputed."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import optimize

import wpgsd_lab as wl
from studies.common import DATA, arguments, save

options = arguments(__doc__)
zhao = wl.load_design(DATA / "zhao.toml")
p = wl.read_p_values(DATA / "zhao.csv", zhao)
table = {
    m: wl.analyze(zhao.replace(method=m), p).sequential_p.to_pandas()
    for m in ("bonferroni", "overall")
}
print("Zhao et al.: sequential p-values by analysis", pd.concat(table, axis=1).round(4), sep="\n")

first = zhao.replace(transitions=[[0, 0, 1], [0, 0, 1], [0.5, 0.5, 0]])
shared = {pair: [85, 170] for pair in ("H1 & H2", "H1 & H3", "H2 & H3")}
counts = {"H1": [155, 305], "H2": [160, 320], "H3": [165, 335], **shared}
second = wl.Design(
    wl.Graph.holm(3), alpha=0.025, method="separate", spending=wl.Spending("ldof"), counts=counts
)
printed = pd.read_csv(
    DATA / "anderson2022_bounds.csv", comment="#", index_col=[0, 1, 2]
).sort_index()
for example, design in ((1, first), (2, second)):
    ours = wl.wpgsd_table(wl.boundaries(design)).set_index(["Analysis", "Hypotheses"])[
        list(zhao.hypotheses)
    ]
    print(f"\nAnderson et al., example {example}: bounds", ours.round(6), sep="\n")
    print(
        "Largest difference from the paper: "
        f"{(ours - printed.loc[example]).abs().max(axis=None):.1e}"
    )

STRATA = ("a", "b", "ab", "neg")
MEMBERS = np.array([[1, 0, 1, 0], [0, 1, 1, 0], [1, 1, 1, 1]])  # the strata of H1, H2 and H3


def normal_model(row):
    """Return the counts and drifts that the paper's patient-level trial has on average."""
    ratio, prevalence = (np.array([row[prefix + s] for s in STRATA]) for prefix in ("hr", "p"))
    hazard = 0.03 * np.array([np.ones(4), ratio])  # 750 patients, followed from the start

    def events(months):
        return (
            375 * prevalence * hazard / (hazard + 0.001) * -np.expm1(-(hazard + 0.001) * months)
        ).sum(axis=0)

    by_stratum = np.array(
        [events(optimize.brentq(lambda t, n=n: events(t).sum() - n, 0, 500)) for n in (225, 450)]
    )
    shared = np.einsum("is,js,ks->ijk", MEMBERS, MEMBERS, by_stratum)
    counts = {
        f"H{i + 1}" + f" & H{j + 1}" * (j > i): shared[i, j] for i in range(3) for j in range(i, 3)
    }
    information = by_stratum[-1] / 4
    return counts, MEMBERS @ (-np.log(ratio) * information) / np.sqrt(MEMBERS @ information)


paper = pd.read_csv(DATA / "anderson2022_power.csv", comment="#")[:: 7 if options.small else 1]
columns, rows = ["power_H1", "power_H2", "power_H3", "power_Any"], []
for _, row in paper.iterrows():
    counts, drift = normal_model(row)
    method = "overall" if row["method"] == "WPGSD" else "bonferroni"
    design = first.replace(method=method, counts=counts, spending_time=[0.5, 1], look_back=False)
    result = wl.power(design, drift).sel(analysis=2)
    rows.append([*result.power.values, result.power_any.item()])
ours = pd.DataFrame(rows, paper.index, columns)
both = pd.concat(
    {"": paper[["hrab", "hrneg", "pab", "method"]], "paper": paper[columns], "ours": ours}, axis=1
)
print("\nAnderson et al.: power", both.round(3).to_string(), sep="\n")
gap, null = ours - paper[columns], paper.hrab == 1
print(
    f"Ours less the paper's: {gap[~null].min(axis=None):+.3f} to {gap[~null].max(axis=None):+.3f}"
)
print(f"Under the null: within {gap[null].abs().max(axis=None):.4f}")

figure = Figure(figsize=(7, 4), layout="constrained")
axes = figure.add_subplot(
    xlabel="power in Anderson et al. (patient-level logrank)",
    ylabel="ours (normal model) less theirs",
)
axes.axhline(0, color="0.7")
for column, marker in zip(columns, "osD^", strict=True):
    axes.plot(paper[column], gap[column], marker, markersize=4, label=column.removeprefix("power_"))
figure.legend(loc="outside right center", frameon=False)
save(figure, options, "published_tables")
