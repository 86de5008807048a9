"""The study design of rows given from Python: each row's site, person and survey weight."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from dpqr_torch.errors import InputError, PrivacyWarning
from dpqr_torch.sites import absent, listing, matched
from dpqr_torch.statistics import Rows
from dpqr_torch.statistics.rows import Indices
from dpqr_torch.tables.arrays import as_vector, site_labels

_FEW_SITES = 20
_AS_WEIGHTS = (
    "The third argument of fit is sites, and site names are public. These look like weights: "
    "pass those as sample_weight=w. If they are sites, give their names as text"
)


def with_design(rows: Rows, sites: Any, persons: Any, weights: Any) -> Rows:
    """Return the rows with their persons and weights, held by their sites."""
    names, site_of_row = site_labels(sites, len(rows))
    if sites is not None and not isinstance(next(iter(sites), ""), str):
        _check_not_weights(names, len(rows))
    if persons is not None:
        try:
            persons = site_labels(persons, len(rows))[1]
        except InputError as error:
            raise InputError(str(error).replace("sites", "persons", 1)) from None
    if weights is not None:
        if len(shape := np.shape(weights)) != 1 or shape[0] != len(rows):
            raise InputError(
                f"sample_weight must hold one value for each of the {len(rows)} rows, not shape {tuple(shape)}"
            )
        try:
            weights = as_vector(weights)
        except InputError:
            raise InputError("sample_weight must hold real numbers") from None
    return Rows(rows.x, rows.y, persons, weights).held_by(names, site_of_row)


def known_sites(sites: Any, rows: int, known: Sequence[str]) -> Indices:
    """Return the position among the `known` sites of each row's. One name stands for all rows."""
    names, site_of_row = site_labels([sites] * rows if np.isscalar(sites) else sites, rows)
    found = matched(names, known)
    if unknown := absent(names, list(found)):
        raise InputError(f"the fit has no effect for the site {listing(unknown)}. Its sites are {listing(list(known))}")
    return np.array([known.index(found[name]) for name in names], np.intp)[site_of_row]


def _check_not_weights(names: Sequence[str], rows: int) -> None:
    """scikit-learn's third argument is the weights. Here they would be taken for sites, and published as their names."""
    try:
        numbers = np.array(names, float)
    except ValueError:
        return
    fractional = bool(np.any(numbers % 1))
    if fractional and len(names) > _FEW_SITES:
        raise InputError(_AS_WEIGHTS)
    if fractional or (len(names) > max(rows / 10, _FEW_SITES) and np.ptp(numbers) >= len(names)):
        warnings.warn(_AS_WEIGHTS, PrivacyWarning, stacklevel=4)
