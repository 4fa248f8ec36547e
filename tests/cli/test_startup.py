import subprocess
import sys

import wpgsd_lab as wl

PROGRAM = """
import sys
from wpgsd_lab.cli.main import main
try:
    main(sys.argv[1:])
finally:
    print("loaded:", sorted({"xarray", "pandas", "matplotlib"} & set(sys.modules)))
"""


def test_analyze_loads_no_slow_library(tmp_path):
    design, observed = tmp_path / "design.toml", tmp_path / "observed.csv"
    wl.save_design(wl.example_design(), design)
    observed.write_text("analysis,H1,H2,H3\n1,0.02,0.05,0.1\n")
    command = [sys.executable, "-c", PROGRAM, "analyze", design, observed]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "Decisions" in printed
    assert printed.splitlines()[-1] == "loaded: []"
