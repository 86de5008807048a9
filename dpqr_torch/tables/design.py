"""Each row's site, from the labels that a fit or a prediction is given."""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpqr_torch.errors import InputError, PrivacyWarning
from dpqr_torch.sites import absent, listing, matched
from dpqr_torch.statistics import Rows
from dpqr_torch.statistics.rows import Indices
from dpqr_torch.tables.arrays import site_labels

_FEW_SITES = 20
_WHOLE = re.compile(r"0|-?[1-9][0-9]{0,17}")
_AS_WEIGHTS = (
    "The third argument of fit is sites, and site names are public. These look like weights: "
    "pass those as sample_weight=w. If they are sites, give their names as text"
)


def at_sites(rows: Rows, sites: Any) -> Rows:
    """Return the rows, held by the sites that their labels name."""
    names, site_of_row = site_labels(sites, len(rows))
    rows = rows.held_by(names, site_of_row)
    if sites is not None and not isinstance(next(iter(sites), ""), str):
        _check_not_weights(names, int(rows.site_sizes.sum()))
    return rows


def known_sites(sites: Any, rows: int, known: Sequence[str]) -> Indices:
    """Return the position among the `known` sites of each row's. One name stands for all rows."""
    names, site_of_row = site_labels([sites] * rows if np.isscalar(sites) else sites, rows)
    found = matched(names, known)
    if unknown := absent(names, list(found)):
        raise InputError(f"the fit has no effect for the site {listing(unknown)}. Its sites are {listing(list(known))}")
    return np.array([known.index(found[name]) for name in names], np.intp)[site_of_row]


def site_codes(names: Sequence[str]) -> NDArray[np.int64]:
    """Return the number that stands for each site in a torch module: its name if all are whole numbers, or its place.

    So a tensor of labels means to the module what it meant to the fit.
    """
    if all(_WHOLE.fullmatch(name) for name in names):
        return np.array([int(name) for name in names], np.int64)
    return np.arange(len(names), dtype=np.int64)


def _check_not_weights(names: Sequence[str], units: int) -> None:
    """scikit-learn's third argument is the weights. Here they would be published, as the names of sites."""
    try:
        numbers = np.array(names, float)
    except ValueError:
        return
    fractional = bool(np.any(numbers % 1))
    if fractional and len(names) > _FEW_SITES:
        raise InputError(_AS_WEIGHTS)
    if fractional or (len(names) > max(units / 10, _FEW_SITES) and np.ptp(numbers) >= len(names)):
        warnings.warn(_AS_WEIGHTS, PrivacyWarning, stacklevel=4)
