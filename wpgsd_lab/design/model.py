"""The allocation of each hypothesis, as floats."""

from wpgsd_lab.design.design import Design


def allocation_ratios(design: Design) -> list[float | None]:
    """Return each hypothesis's treated patients per control, where arms are described."""
    return [None if ratio is None else float(ratio) for ratio in design.course.ratios]
