"""The one table from which the page, the plots and the CSV file are drawn."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from dpqr_torch.errors import InputError
from dpqr_torch.results.result import Result
from dpqr_torch.sites import absent, listing

_INFERRED = ["estimate", "std_error", "lower", "upper", "band_lower", "band_upper", "p_value"]


def coefficient_table(result: Result) -> pd.DataFrame:
    """Return a row for each level and each term that is in the model or is a target, at any level.

    `coefficient` is the sparse fit's, and NaN for a contrast. The debiased `estimate` and its
    intervals are NaN where the term was no target, and `note` says why a target has no interval.
    """
    names, alpha = result.roster.columns, result.settings.alpha
    targets = dict.fromkeys(term for level in result.intervals for term in level.terms)
    shown = [j for j, name in enumerate(names) if name in targets or result.slopes[:, j].any()]
    fitted = ["intercept", *(names[j] for j in shown)]
    contrasts = absent(list(targets), fitted)
    tables = []
    for row, level in enumerate(result.settings.levels):
        values = np.r_[result.intercept[row], result.slopes[row, shown], [np.nan] * len(contrasts)]
        table = pd.DataFrame({"term": fitted + contrasts, "quantile": level, "coefficient": values})
        if result.intervals:
            intervals = result.intervals[row]
            band = intervals.table(alpha, simultaneous=True)
            inferred = intervals.table(alpha, simultaneous=False)
            inferred["band_lower"], inferred["band_upper"] = band["lower"].to_numpy(), band["upper"].to_numpy()
            table = table.join(inferred.loc[~inferred.index.duplicated(), _INFERRED], on="term")
            table["note"] = [intervals.unavailable.get(term, "") for term in table["term"]]
            table.loc[table["note"] != "", _INFERRED] = np.nan
        tables.append(table)
    return pd.concat(tables).rename_axis("order").sort_values(["order", "quantile"]).reset_index(drop=True)


def leading_terms(table: pd.DataFrame, most: int) -> list[str]:
    """Return at most `most` terms after the intercept, in order. Those in the model go first, then the clearest."""
    rest = table[table["term"] != "intercept"]
    clarity = (rest["estimate"] / rest["std_error"]).abs().fillna(0) if "estimate" in rest else 0.0
    ranked = rest.assign(used=rest["coefficient"] != 0, clarity=clarity).sort_values(
        ["used", "clarity"], ascending=False
    )
    chosen = set(ranked["term"].unique()[:most])
    return [term for term in rest["term"].unique() if term in chosen]


def terms_to_draw(table: pd.DataFrame, terms: Sequence[str] | None, most: int) -> list[str]:
    if terms is None:
        return leading_terms(table, most) or ["intercept"]
    if isinstance(terms, str) or not len(terms):
        raise InputError("terms must be a list of one or more names")
    if unknown := absent(terms, table["term"].tolist()):
        raise InputError(f"{listing(unknown)} is neither in the model nor a target of inference")
    return list(terms)
