"""What the studies share: their command line, their data and where their figures go."""

import argparse
from pathlib import Path

DATA = Path(__file__).parent / "data"


def arguments(description):
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--small", action="store_true", help="a quick run on a coarse grid")
    parser.add_argument(
        "--output",
        type=Path,
        default=Path(__file__).parent / "output",
        help="the folder for figures",
    )
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    return options


def save(figure, options, name):
    figure.savefig(options.output / f"{name}.png", dpi=110)
    print(f"Figure: {options.output / name}.png")
