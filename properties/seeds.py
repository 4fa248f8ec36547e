"""Run the FWER check on ten seeds, for the broken procedures and the sound ones.

python -m properties.seeds [first seed] [number of seeds]
"""

import sys
import time

import wpgsd_lab as wl
from properties.broken import BREAK_FWER, SOUND


def main(first=0, count=10):
    wrong = 0
    for procedure in (*BREAK_FWER, *SOUND):
        expected, right, slowest = "passed" if procedure in SOUND else "failed", 0, 0.0
        for seed in range(first, first + count):
            start = time.perf_counter()
            right += wl.verify(procedure, ["fwer"], seed=seed)["fwer"].status == expected
            slowest = max(slowest, time.perf_counter() - start)
        print(
            f"{procedure.name:32} {expected} on {right} of {count}; slowest {slowest:.0f} s",
            flush=True,
        )
        wrong += count - right
    return wrong > 0


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
