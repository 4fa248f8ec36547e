"""Two trials analysed from their files, each with a report: oncology, and six hypotheses."""

import wpgsd_lab as wl
from studies.common import DATA, arguments

options = arguments(__doc__)
for name in ("oncology", "six_hypotheses"):
    design = wl.load_design(DATA / f"{name}.toml")
    p = wl.read_p_values(DATA / f"{name}.csv", design)
    print(
        f"{name}: adjusted p-values",
        wl.analyze(design, p).adjusted_p.to_pandas().round(6),
        sep="\n",
    )
    wl.report(design, p, path=options.output / f"{name}.html")
    print(f"Report: {options.output / name}.html\n")
