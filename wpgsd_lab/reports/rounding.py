"""Numbers rounded for reading, never onto the wrong side of what they are compared with."""

import math
from collections.abc import Sequence

from wpgsd_lab.design.text_table import MISSING, Numeral


def rounded(value: float, digits: int = 4) -> Numeral:
    """Round to significant digits, keeping every digit before the point."""
    value = float(value) + 0.0  # no negative zero
    if math.isnan(value):
        return MISSING
    if value == 0 or math.isinf(value):
        return Numeral(f"{value:g}", value)
    text = f"{value:#.{digits}g}".rstrip(".").replace(".e", "e")
    return Numeral(f"{value:.0f}" if "e+0" in text else text, value)


def to_places(value: float, places: int) -> Numeral:
    """Round to decimal places."""
    if not math.isfinite(value):
        return rounded(value)
    return Numeral(f"{value:z.{places}f}", float(value))


def beside(value: float, limit: float, least_digits: int = 4) -> Numeral:
    """Round `value` with as many digits as show its side of `limit`, printed in full."""
    for digits in range(least_digits, 17):
        text = rounded(value, digits)
        shown = math.nan if math.isnan(value) else float(text)
        if (shown > limit, shown < limit) == (value > limit, value < limit):
            return text
    return Numeral(repr(float(value)), float(value))


def beside_null(bound: float, null: float) -> Numeral:
    """Round a confidence bound, with as many digits as show whether it has reached the null.

    Where the estimate passes the null but the p-value does not reject, the bound stands the least
    step short of the null, which is shown as "> 1.30" or "< 0".
    """
    stated = float(f"{null:.14g}")
    if bound != null and math.isclose(bound, null, rel_tol=1e-14, abs_tol=1e-300):
        return Numeral(f"{'>' if bound > null else '<'} {beside(stated, stated, 3)}", float(bound))
    return beside(stated if bound == null else bound, stated, 3)


def apart(values: Sequence[float]) -> list[str]:
    """Round values with as many digits as keep different ones different."""
    for digits in range(4, 17):
        texts: list[str] = [rounded(value, digits) for value in values]
        if len(set(texts)) == len(set(map(repr, values))):
            return texts
    return [repr(value) for value in values]
