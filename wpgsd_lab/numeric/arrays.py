"""Type aliases for the arrays that the package passes around, and the limit on an integral."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Bools: TypeAlias = NDArray[np.bool_]
Ints: TypeAlias = NDArray[np.int64]
Words: TypeAlias = NDArray[np.int32]

# The most statistics allowed in one multivariate normal integral.
MOST_STATISTICS = 64
# A p-value of 0 stands for this Z. It is that of the least positive float.
LARGEST_Z = 38.467405617144344
