"""Run the FWER check once on each procedure of the blind trial, at its default options."""

import time
from concurrent.futures import ProcessPoolExecutor

import wpgsd_lab as wl
from properties.blind_trial.procedures import CASES


def verdict(number):
    case, start = CASES[number], time.perf_counter()
    report = wl.verify(case.procedure, ["fwer"], domain=case.domain, design=case.design)
    return report["fwer"].status, time.perf_counter() - start


def main():
    right = {True: 0, False: 0}
    with ProcessPoolExecutor(2) as pool:
        verdicts = pool.map(verdict, range(len(CASES)))
        for case, (status, seconds) in zip(CASES, verdicts, strict=True):
            right[case.sound] += status == ("passed" if case.sound else "failed")
            truth = "sound" if case.sound else "faulty"
            print(f"{case.name:45} {truth:7} {status:7} {seconds:3.0f} s", flush=True)
    sound = sum(case.sound for case in CASES)
    print(f"Caught {right[False]} of {len(CASES) - sound}, and passed {right[True]} of {sound}.")


if __name__ == "__main__":
    main()
