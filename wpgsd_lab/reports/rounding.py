"""Numbers rounded for reading, never onto the wrong side of what they are compared with."""

import math
from collections.abc import Sequence


def rounded(value: float, digits: int = 4) -> str:
    if math.isnan(value):
        return "-"
    if value == 0 or math.isinf(value):
        return f"{value:g}"
    return f"{value:#.{digits}g}".rstrip(".").replace(".e", "e")


def beside(value: float, limit: float) -> str:
    """Round `value` with as many digits as show its side of `limit`, printed in full."""
    for digits in range(4, 17):
        text = rounded(value, digits)
        if text == "-" or (float(text) > limit, float(text) < limit) == (
            value > limit,
            value < limit,
        ):
            return text
    return repr(value)


def apart(values: Sequence[float]) -> list[str]:
    """Round values with as many digits as keep different ones different."""
    for digits in range(4, 17):
        texts = [rounded(value, digits) for value in values]
        if len(set(texts)) == len(set(map(repr, values))):
            return texts
    return [repr(value) for value in values]
