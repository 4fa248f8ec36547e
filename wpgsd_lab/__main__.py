"""Starts the `wpgsd-lab` program, which `python -m wpgsd_lab` does too."""

import gc

# A short run is mostly imports, whose objects are never freed. Running the garbage collector less
# often saves 3% of the instructions of `analyze`, and skipping it at exit saves 5%. A far higher
# threshold saves little more, and lets the garbage of a long sweep pile up.
_OBJECTS_BETWEEN_COLLECTIONS = 20_000


def run() -> None:
    """Run the command line, with the garbage collector tuned for short runs."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    from wpgsd_lab.cli.main import main

    try:
        main()
    finally:
        gc.freeze()


if __name__ == "__main__":
    run()
