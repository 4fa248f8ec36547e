"""Lets `python -m wpgsd_lab` stand for `wpgsd-lab`."""

from wpgsd_lab.cli.main import main

if __name__ == "__main__":
    main()
