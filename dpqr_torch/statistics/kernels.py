"""Smoothing kernels: symmetric densities that peak at zero."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from array_api_compat import array_namespace

from dpqr_torch.errors import InputError
from dpqr_torch.statistics.rows import Array

KERNELS: dict[str, Callable[[Any, Array], Array]] = {
    "gaussian": lambda xp, u: xp.exp(-u * u / 2) / math.sqrt(2 * math.pi),
    "logistic": lambda xp, u: xp.exp(-u) / (1 + xp.exp(-u)) ** 2,
    "epanechnikov": lambda xp, u: 0.75 * (1 - u * u).clip(0, 1),
    "triangular": lambda xp, u: (1 - u).clip(0, 1),
    "uniform": lambda xp, u: 0.5 * xp.astype(u <= 1, u.dtype),
}


def check_kernel(kernel: str) -> None:
    if kernel not in KERNELS:
        raise InputError(f"kernel must be one of {', '.join(KERNELS)}, not {kernel!r}")


def kernel_weights(kernel: str, residuals: Array, bandwidth: Array) -> Array:
    """Return H(residual / h) / h, for one bandwidth h or one for each row."""
    return KERNELS[kernel](array_namespace(residuals), abs(residuals) / bandwidth) / bandwidth


def kernel_peak(kernel: str) -> float:
    """Return H(0), the kernel's largest value."""
    return float(kernel_weights(kernel, np.zeros(1), 1.0)[0])
