"""The values of the model's terms, from those of its columns. Encoding and the report's comparisons share this."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from dpqr_torch.schema.layout import Layout
from dpqr_torch.schema.rules import Column
from dpqr_torch.schema.terms import Term
from dpqr_torch.statistics.rows import Floats


def term_values(term: Term, layout: Layout, values: Mapping[str, Floats]) -> Floats:
    """Return a term from its columns: positions among the levels or bands, or else what `expanded` gives."""

    def factor(name: str, position: int | None) -> Floats:
        if position is None:
            return values[name]
        if layout.columns[name].knots:
            return values[name][:, position - 1]
        return np.where(np.isnan(values[name]), np.nan, values[name] == position)

    return np.prod([factor(name, position) for name, position in term.factors], axis=0)


def expanded(column: Column, numbers: Floats) -> Floats:
    """Return a column's transformed numbers, or their spline basis if it has knots."""
    return _cardinal_basis(column.transformed(column.knots), numbers) if column.knots else numbers


def _cardinal_basis(knots: Floats, values: Floats) -> Floats:
    """Return a column for each knot but the first: the natural cubic spline that is 1 there, and 0 at the others.

    So a coefficient is the curve's height at its knot over the first knot. Beyond the outer knots
    each column goes on as a straight line. NaN stays NaN.
    """
    from scipy.interpolate import CubicSpline

    spline = CubicSpline(knots, np.eye(len(knots))[:, 1:], bc_type="natural")
    inside = values.clip(knots[0], knots[-1])
    basis = spline(inside) + (values - inside)[:, None] * spline(inside, nu=1)
    return np.where(abs(basis) < 1e-12, 0.0, basis)  # at a knot, the other knots' terms are not needed at all
