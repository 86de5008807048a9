"""The natural cubic spline on public knots."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, NDArray


def cardinal_basis(knots: ArrayLike, values: ArrayLike) -> NDArray[np.float64]:
    """Return a column for each knot but the first: the natural spline that is 1 there, and 0 at the other knots.

    So a coefficient is the curve's height at its knot over the first knot. Beyond the outer knots
    each column goes on as a straight line. NaN stays NaN.
    """
    from scipy.interpolate import CubicSpline

    knots, values = np.asarray(knots, float), np.asarray(values, float)
    spline = CubicSpline(knots, np.eye(len(knots))[:, 1:], bc_type="natural")
    inside = values.clip(knots[0], knots[-1])
    return spline(inside) + (values - inside)[:, None] * spline(inside, nu=1)
