"""Conversion between zCDP and (epsilon, delta).

Canonne, Kamath and Steinke, "The Discrete Gaussian for Differential Privacy" (2020): for every
order a > 1, rho-zCDP implies (a rho + slack(a, delta), delta)-DP. Each order gives a true
statement, so searching a grid of orders can only err on the safe side.
"""

from __future__ import annotations

import math

import numpy as np

from dpqr_torch.statistics.rows import Floats

_ORDERS = 1 + np.geomspace(1e-7, 1e10, 8000)


def _slack(delta: float) -> Floats:
    slack: Floats = np.log1p(-1 / _ORDERS) - (math.log(delta) + np.log(_ORDERS)) / (_ORDERS - 1)
    return slack


def epsilon_for(rho: float, delta: float) -> float:
    """Return an epsilon for which rho-zCDP implies (epsilon, delta)-DP."""
    return max(0.0, float(np.min(_ORDERS * rho + _slack(delta))))


def rho_for(epsilon: float, delta: float) -> float:
    """Return the largest rho whose `epsilon_for` does not pass epsilon."""
    return float(np.max((epsilon - _slack(delta)) / _ORDERS)) * (1 - 1e-12)
