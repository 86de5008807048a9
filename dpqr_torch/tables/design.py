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

_FEW_SITES = 20  # so many labels are never refused
_MOST_NUMBERED = 1024  # sites that are numbered from 0 or 1 with no gap
_MOST_CODED = 500  # sites with any other whole numbers, which must also have `_FEWEST_UNITS` on average
_FEWEST_UNITS = 10
_WHOLE = re.compile(r"0|-?[1-9][0-9]{0,17}")
_AS_WEIGHTS = (
    "The third argument of fit is sites, and site names are public. These look like weights: "
    "pass those as sample_weight=w. If they are sites, give their names as text"
)
_AS_IDENTIFIERS = (
    "site names are public, and many of these belong to one row or person each, as identifiers or weights do. "
    "Pass those as persons= or sample_weight=w, or by --person-column or --weight-column. "
    "If they are sites, join the smallest under one name"
)


def at_sites(rows: Rows, sites: Any) -> Rows:
    """Return the rows, held by the sites that their labels name."""
    names, site_of_row = site_labels(sites, len(rows))
    rows = rows.held_by(names, site_of_row)
    if sites is not None:
        sizes = rows.site_sizes
        if not all(isinstance(site, str) for site in sites):
            _check_not_weights(names, int(sizes.sum()))
        check_not_identifiers(sizes.tolist())
    return rows


def check_not_identifiers(sizes: Sequence[int]) -> None:
    """Refuse sites of which over a quarter have one unit. Their names would publish a cell of each such unit."""
    if sizes.count(1) > max(len(sizes) / 4, _FEW_SITES):
        raise InputError(_AS_IDENTIFIERS)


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
    if np.any(numbers % 1):
        if len(names) > _FEW_SITES:
            raise InputError(_AS_WEIGHTS)
        warnings.warn(_AS_WEIGHTS, PrivacyWarning, stacklevel=4)
    elif len(names) > _FEW_SITES:
        numbered = numbers.min() in (0, 1) and np.ptp(numbers) < len(names)
        most = _MOST_NUMBERED if numbered else min(_MOST_CODED, units / _FEWEST_UNITS)
        if len(names) > most:
            raise InputError(_AS_WEIGHTS)
