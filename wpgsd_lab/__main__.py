"""Starts the `wpgsd-lab` program, which `python -m wpgsd_lab` does too."""

import gc


def run() -> None:
    # A short run is mostly imports, and collecting among their objects would add a quarter.
    gc.set_threshold(1_000_000)
    from wpgsd_lab.cli.main import main

    try:
        main()
    finally:
        gc.freeze()


if __name__ == "__main__":
    run()
