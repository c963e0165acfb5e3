"""The compiled loop of the codec "none". NumPy would need a temporary as large as the model."""

import numpy as np

from .jit import kernel
from .lanes import read_float
from .payload import Bytes, Vector


@kernel
def accumulate(values: Bytes, out: Vector, weight: np.float32) -> float:
    """Add weight · values to `out` and return ‖values‖²."""
    energy = 0.0
    for at in range(out.size):
        value = read_float(values, 4 * at)
        out[at] += value * weight
        energy += np.float64(value) * value
    return energy
