"""The share of gain in test check loss: (constant - private) / (constant - reference)."""

import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
import statsmodels.api as sm


def scorer(x: pd.DataFrame, y: pd.Series, train: pd.Index, quantile: float) -> Callable[[np.ndarray], float]:
    """Return the score of predictions for the rows outside `train`. The reference is statsmodels' fit on `x`."""
    x = sm.add_constant((x - x.mean()) / x.std().replace(0, 1), has_constant="add")

    def loss(prediction: np.ndarray) -> float:
        residuals = y.drop(train) - prediction
        return float(np.mean(residuals * (quantile - (residuals < 0))))

    with warnings.catch_warnings(action="ignore"):  # of collinear dummies
        reference = sm.QuantReg(y[train], x.loc[train]).fit(quantile, p_tol=1e-4 * y.std(), max_iter=200)
    constant, best = loss(y[train].quantile(quantile)), loss(reference.predict(x.drop(train)))
    return lambda prediction: (constant - loss(prediction)) / (constant - best)


def mean_and_lowest(shares: list[float]) -> str:
    return f"{np.mean(shares):.2f} ({min(shares):.2f})"
