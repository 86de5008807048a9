"""The estimator that users call."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import DataConversionWarning, NotFittedError

from dpqr_torch.engine.coordinator import Coordinator
from dpqr_torch.engine.local import run_local
from dpqr_torch.errors import InputError, PrivacyWarning
from dpqr_torch.privacy.ledger import Ledger
from dpqr_torch.results.hypotheses import block_table, comparison, covariance_table, slope_table
from dpqr_torch.results.intervals import by_level, decision_table
from dpqr_torch.results.prediction import prediction_interval
from dpqr_torch.results.result import Result
from dpqr_torch.results.summary import summarise
from dpqr_torch.schema import Schema, layout_of
from dpqr_torch.settings import PaperOptions, Settings, check_number
from dpqr_torch.sites import Roster
from dpqr_torch.statistics.rows import Array, Floats, Indices, to_numpy
from dpqr_torch.storage import write_whole
from dpqr_torch.tables.arrays import as_matrix, as_table, as_vector, numbered
from dpqr_torch.tables.design import at_sites, known_sites, site_codes
from dpqr_torch.tables.loaders import named_sources, read_sources

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from dpqr_torch.module import SparseQuantileModel


class PrivateQuantileRegressor(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """Sparse linear quantile regression, (epsilon, delta)-differentially private for each row or person.

    Every call of `fit` spends the whole budget again, and so does each fold of a cross-validation.

    Args:
        quantile: The level tau, strictly between 0 and 1, or a list of levels that share the budget.
        epsilon: The total for the whole fit. `math.inf` gives a fit labelled non-private.
        delta: By default the smaller of 1e-6 and 0.01 / rows.
        max_nonzero: The most coefficients that may be non-zero, not counting the intercept. A curve is one.
        inference: The coefficients that get intervals: "selected", "all", or a list of column names
            or 0-based positions. The name of a category, a curve or an interaction stands for all its terms.
        alpha: One minus the level of the intervals and of the simultaneous band.
        contrasts: Linear combinations that get intervals, as in {"a - b": {"a": 1, "b": -1}}.
        bootstrap: The band's form: "m-grad", "n+m-1-grad", or "auto" to go by the number of sites.
        method: "pursuit", or "paper" for the printed algorithms with their privacy mended.
        schema: A `Schema`, or the path of its TOML file: levels, bounds, missing codes and the like.
        scaling: "auto" centres and scales from the schema, or else privately. "none" declares the columns standardised.
        coefficient_bound: A public bound on the size of each slope, in the data's units.
        paper_options: The kernel, bandwidth and step counts of `method="paper"`.
        site_effects: An intercept for each site, which `max_nonzero` does not count.
        max_rows_per_person: With `persons`, None makes every person count once. A number k makes
            rows count equally, up to k for a person.
        max_weight: A public bound on `sample_weight`. None finds one privately.
        noise: Who adds the privacy noise. The "coordinator" is trusted with exact sums. With "sites" it is
            not, and the noise is that of sites that all hold each other's cards.
        random_state: None gives secure noise. A seed gives repeatable noise, which is not secure.

    Attributes:
        coef_: The slopes in the data's units, with one row for each level if `quantile` is a list.
        feature_names_in_, n_features_in_: The columns of `X`, as in scikit-learn.
        terms_: The name of each slope. A schema's columns and their products come first.
        intercept_: The intercept, or one for each level.
        module_: A `SparseQuantileModel` that agrees with `predict`.
        privacy_: The ledger, with `epsilon`, `delta`, `rho`, `unit`, `noise`, `secure`, `private` and `releases`.
        quality_: For each level, the private `gain` on a constant, its `gain_error`, and `share_below`.
        site_effects_: Each site's intercept less the average site's, by name. NaN if the site is too small.
        site_errors_: The standard errors of the site effects.
        complete_: By site, the released share of its rows or persons that the fit could use.
        set_aside_: Why a term could not be estimated. Its `coef_` is 0, and estimates nothing.
        adjusted_for_: The columns that the intervals' estimates are adjusted for.
        unavailable_: Why a term has no interval, keyed like the rows of `conf_int`.
        n_rounds_: How many times the server heard from the sites.

    Example:
        >>> import numpy as np
        >>> X = np.random.default_rng(0).normal(size=(10_000, 20))
        >>> y = 3 * X[:, 4] + np.random.default_rng(1).normal(size=10_000)
        >>> fit = PrivateQuantileRegressor(epsilon=1.0, max_nonzero=1).fit(X, y)
        >>> np.flatnonzero(fit.coef_).tolist(), round(fit.coef_[4])
        ([4], 3)
    """

    def __init__(
        self,
        quantile: float | Sequence[float] = 0.5,
        *,
        epsilon: float = 1.0,
        delta: float | None = None,
        max_nonzero: int = 10,
        inference: str | Sequence[str | int] | None = None,
        alpha: float = 0.05,
        contrasts: Mapping[str, Mapping[Any, float]] | None = None,
        bootstrap: str = "auto",
        method: str = "pursuit",
        schema: Schema | str | os.PathLike[str] | None = None,
        scaling: str = "auto",
        coefficient_bound: float | None = None,
        paper_options: PaperOptions | None = None,
        site_effects: bool = False,
        max_rows_per_person: int | None = None,
        max_weight: float | None = None,
        noise: str = "coordinator",
        random_state: int | None = None,
    ) -> None:
        self.quantile = quantile
        self.epsilon = epsilon
        self.delta = delta
        self.max_nonzero = max_nonzero
        self.inference = inference
        self.alpha = alpha
        self.contrasts = contrasts
        self.bootstrap = bootstrap
        self.method = method
        self.schema = schema
        self.scaling = scaling
        self.coefficient_bound = coefficient_bound
        self.paper_options = paper_options
        self.site_effects = site_effects
        self.max_rows_per_person = max_rows_per_person
        self.max_weight = max_weight
        self.noise = noise
        self.random_state = random_state

    def fit(
        self, X: Any, y: Any = None, sites: Any = None, *, persons: Any = None, sample_weight: Any = None
    ) -> PrivateQuantileRegressor:
        """Fit on arrays, tensors, sparse matrices or data frames. `sites` holds one label for each row.

        `X` can instead be a torch Dataset or DataLoader of (x, y) pairs, or a list or dict of them
        with one for each site.

        With `persons`, one label for each row, the guarantee covers all of a person's rows at a site.
        `sample_weight` holds survey weights in any unit. A row whose weight is not positive adds nothing.
        A schema can instead name the columns of `X` that hold either.

        NaN and infinity are missing values. A row adds nothing if it lacks the response, or a
        column that is in the model.
        """
        settings = settings_of(self)
        if (sources := named_sources(X)) is not None:
            if y is not None or (sites is not None and len(sources) > 1):
                raise InputError("datasets and loaders hold y themselves, and several of them are the sites")
            X, y, labels = read_sources(sources)
            sites = labels if sites is None else sites
        elif y is None:
            raise InputError("fit requires y to be passed, but the target y is None")
        table = as_table("all", X, y, schema=settings.schema, persons=persons, weights=sample_weight)
        if len(getattr(y, "shape", ())) == 2:
            warnings.warn(
                "A column-vector y was passed when a 1d array was expected.", DataConversionWarning, stacklevel=2
            )
        columns = table.info.columns
        rows = at_sites(table.rows(columns), sites)
        sizes = dict(zip(rows.sites, rows.site_sizes.tolist(), strict=False))
        coordinator = Coordinator(
            settings, Roster.of([replace(table.info, name=name, rows=size) for name, size in sizes.items()])
        )
        early = list(coordinator.warnings)
        _warn(early)
        adopt(self, run_local(coordinator, [rows]))
        if hasattr(X, "columns"):
            _note_features(self, list(map(str, X.columns)), len(X.columns))
        else:
            _note_features(self, None, len(columns) if settings.schema is None else len(X[0]))
        _warn(coordinator.warnings[len(early) :])
        return self

    def predict(self, X: Any, sites: Any = None) -> Floats:
        """Return the fitted quantile of each row, or a column for each level, never crossing.

        It is in the response's own unit: a schema's transform is undone, and its censoring limits are kept.
        With site effects, `sites` holds a name for each row, or one for all. Without it, the rows are at
        the average site.
        """
        fitted = self._predicted(X, sites)
        return fitted if self._several else fitted[:, 0]

    def predict_interval(self, X: Any, sites: Any = None, *, alpha: float | None = None) -> tuple[Floats, Floats]:
        """Return the lower and upper ends for each row's fitted quantile, each shaped like `predict(X)`.

        They say how well the quantile is known, and not where a new response will fall. They need an
        interval for every term, as `inference="all"` gives. A row that lacks a value, or needs a term whose
        interval is withheld, gets an unbounded interval and a warning.
        """
        result, matrix = self._inferred, self.encode(X)
        lower, upper = prediction_interval(result, matrix, self._site_positions(sites, len(matrix)), self._alpha(alpha))
        return (lower, upper) if self._several else (lower[:, 0], upper[:, 0])

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, sites: Any = None) -> float:
        """Return the share of the best constant's pinball loss that the fit removes, averaged over levels.

        This is scikit-learn's `d2_pinball_score`. It reads the rows exactly, so it is not private.
        """
        from sklearn.metrics import d2_pinball_score

        fitted, observed = self._predicted(X, sites), as_vector(y)
        levels = zip(self._result.settings.levels, fitted.T, strict=True)
        return float(
            np.mean([d2_pinball_score(observed, at, alpha=level, sample_weight=sample_weight) for level, at in levels])
        )

    def encode(self, X: Any) -> Floats:
        """Return the columns `terms_` of raw rows, as `module_` takes them. NaN is a missing value."""
        return to_numpy(self._encoded(X))

    def encode_sites(self, sites: Any) -> NDArray[np.int64]:
        """Return the code that `module_` takes for each row's site, or for one site's name."""
        names, alone = list(self._result.roster.sites), np.isscalar(sites)
        codes = site_codes(names)[known_sites(sites, 1 if alone else len(sites), names)]
        return codes.reshape(()) if alone else codes

    def _predicted(self, X: Any, sites: Any) -> Floats:
        matrix = self._encoded(X)
        return self._result.predict(matrix, self._site_positions(sites, matrix.shape[0]))

    def _site_positions(self, sites: Any, rows: int) -> Indices | None:
        if sites is None or self._result.site_effects is None:
            return None
        return known_sites(sites, rows, list(self._result.roster.sites))

    def _alpha(self, alpha: float | None) -> float:
        return self._result.settings.alpha if alpha is None else check_number("alpha", alpha, below=1)

    def _encoded(self, X: Any) -> Array:
        return as_matrix(X, self._result.roster.columns, self._result.settings.schema)[0]

    def conf_int(self, simultaneous: bool = False, *, alpha: float | None = None) -> pd.DataFrame:
        """Return the debiased estimate, std_error, lower, upper and p_value of each target. It spends nothing.

        With `simultaneous`, all rows hold together. Pointwise intervals can have another `alpha`.
        An interval that the budget cannot support runs from -inf to inf, and `unavailable_` says why.
        """
        levels, fitted_alpha, alpha = self._inferred.intervals, self._result.settings.alpha, self._alpha(alpha)
        if simultaneous and alpha != fitted_alpha:
            raise InputError(f"the simultaneous band was fitted for alpha = {fitted_alpha:g}")
        return by_level([level.table(alpha, simultaneous) for level in levels], self._result.settings.quantile)

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of the rows of `conf_int`, across levels too, with the privacy noise in it."""
        return covariance_table(self._inferred, self.conf_int().index)

    def compare(self, weights: Mapping[Any, float], *, alpha: float | None = None) -> pd.Series[float]:
        """Return the estimate, std_error, lower, upper and p_value of a weighted sum of the rows of `conf_int`.

        A key is a level and a term, as in {(0.9, "treated"): 1, (0.1, "treated"): -1}. With one level,
        the term's name is enough. It spends nothing.
        """
        return comparison(self._inferred, weights, self._alpha(alpha))

    def slope_tests(self) -> pd.DataFrame:
        """Test whether each term is the same at all levels, by Wald's chi_square with its df and p_value.

        A curve is tested as one. A level at which the term's interval is withheld is left out.
        """
        return slope_table(self._inferred)

    def tests(self) -> pd.DataFrame:
        """Test each target against zero, at no further cost.

        The columns are estimate, p_value, its Holm and Benjamini-Hochberg adjustments p_holm and
        p_fdr, and `significant`, the simultaneous band's family-wise decision at `alpha`.
        """
        return decision_table(self.conf_int(simultaneous=True))

    def category_tests(self) -> pd.DataFrame:
        """Test each category, curve and interaction against no effect, by Wald's chi_square, df and p_value.

        One is listed if all its terms have intervals, apart from any that is set aside.
        """
        return block_table(self._inferred)

    def summary(self) -> str:
        """Return the non-zero coefficients, any intervals and the privacy spent, as text."""
        return summarise(self._result)

    def plot_intervals(self, terms: Sequence[str] | None = None) -> Figure:
        """Return a forest plot with pointwise and simultaneous intervals, by default of the 20 leading terms."""
        from dpqr_torch.report.plots import forest_plot

        return forest_plot(self._result, terms)

    def plot_quantiles(self, terms: Sequence[str] | None = None) -> Figure:
        """Return a plot of each term against the quantile level, by default of the 20 leading terms."""
        from dpqr_torch.report.plots import quantile_plot

        return quantile_plot(self._result, terms)

    def plot_curve(self, column: str, quantiles: Sequence[float] | None = None) -> Figure:
        """Return a plot of the fit along a numeric column, against a middle value, with its pointwise band.

        By default it shows up to three levels. A column that interacts gets a panel for each value of its partner.
        """
        from dpqr_torch.report.curves import curve_plot

        return curve_plot(self._result, column, quantiles)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write the page that `dpqr report` writes."""
        from dpqr_torch.report.page import render

        write_whole(Path(path), render(self._result))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit as versioned JSON, which `load` reads. It holds no row and no seed."""
        self._result.save(path)

    @property
    def coef_(self) -> Floats:
        return self._result.slopes.copy() if self._several else self._result.slopes[0].copy()

    @property
    def terms_(self) -> list[str]:
        return list(self._result.roster.columns)

    @property
    def intercept_(self) -> Floats | np.float64:
        return self._result.intercept.copy() if self._several else np.float64(self._result.intercept[0])

    @property
    def privacy_(self) -> Ledger:
        return self._result.ledger

    @property
    def quality_(self) -> pd.DataFrame:
        import pandas as pd

        result = self._result  # one of format 1 has no quality, and gets NaN
        table = pd.DataFrame(
            [asdict(each) for each in result.quality], columns=["gain", "gain_error", "share_below"], dtype=float
        )
        return table.reindex(range(len(result.settings.levels))).set_axis(
            pd.Index(result.settings.levels, name="quantile")
        )

    @property
    def site_effects_(self) -> dict[str, Any]:
        result = self._result
        if result.site_effects is None:
            return {}
        if result.site_errors is None:
            return self._by_site(result.site_effects)
        return self._by_site(np.where(np.isinf(result.site_errors), np.nan, result.site_effects))

    @property
    def site_errors_(self) -> dict[str, Any]:
        return {} if self._result.site_errors is None else self._by_site(self._result.site_errors)

    def _by_site(self, values: Floats) -> dict[str, Any]:
        each = list(values.T.copy()) if self._several else values[0].tolist()
        return dict(zip(self._result.roster.sites, each, strict=True))

    @property
    def complete_(self) -> dict[str, float]:
        result = self._result
        return {} if result.complete is None else dict(zip(result.roster.sites, result.complete.tolist(), strict=True))

    @property
    def set_aside_(self) -> dict[str, str]:
        return dict(self._result.set_aside)

    @property
    def adjusted_for_(self) -> list[str]:
        given = [level.adjusted_for for level in self._result.intervals if level.adjusted_for != ()]
        return [name for name in self.terms_ if given and all(each is None or name in each for each in given)]

    @property
    def unavailable_(self) -> dict[Any, str]:
        levels = zip(self._result.settings.levels, self._result.intervals, strict=False)
        return {
            (level, term) if self._several else term: reason
            for level, intervals in levels
            for term, reason in intervals.unavailable.items()
        }

    @property
    def n_rounds_(self) -> int:
        return self._result.rounds

    @property
    def module_(self) -> SparseQuantileModel:
        result = self._result
        if self._module is None:
            import torch

            from dpqr_torch.module import SparseQuantileModel

            response = layout_of(result.settings.schema).rules.response
            sites = [] if result.site_effects is None else list(result.roster.sites)
            self._module = SparseQuantileModel(
                len(result.fill),
                result.settings.quantile,
                transform=response.transform,
                censored=response.censored,
                sites=len(sites),
            )
            state: dict[str, Any] = {
                "weight": result.slopes,
                "bias": result.intercept,
                "support": result.slopes != 0,
                "fill": result.fill,
            }
            if sites:
                state |= {"site_effects": result.site_effects, "site_codes": site_codes(sites)}
            self._module.load_state_dict({name: torch.tensor(value) for name, value in state.items()}, strict=False)
        return self._module

    def __sklearn_is_fitted__(self) -> bool:
        return self._fitted is not None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        tags.regressor_tags.poor_score = True  # on the few rows that the checks use
        return tags

    _fitted: Result | None = None
    _module: SparseQuantileModel | None = None

    @property
    def _result(self) -> Result:
        if self._fitted is None:
            raise NotFittedError("this PrivateQuantileRegressor has not been fitted: call fit first")
        return self._fitted

    @property
    def _inferred(self) -> Result:
        if not self._result.intervals:
            raise InputError(
                'this fit has no intervals: they must be asked for beforehand, as with inference="selected"'
            )
        return self._result

    @property
    def _several(self) -> bool:
        return isinstance(self._result.settings.quantile, tuple)


def load(path: str | os.PathLike[str]) -> PrivateQuantileRegressor:
    """Return the fit that `save` or `dpqr fit` wrote."""
    result = Result.load(path)
    return adopt(PrivateQuantileRegressor(**vars(result.settings)), result)


def settings_of(estimator: PrivateQuantileRegressor) -> Settings:
    return Settings(**{field.name: getattr(estimator, field.name) for field in fields(Settings)})


def adopt(estimator: PrivateQuantileRegressor, result: Result) -> PrivateQuantileRegressor:
    """Make `estimator` the fitted face of a result from any engine."""
    estimator._fitted, estimator._module = result, None
    if result.settings.schema is None:
        columns = list(result.roster.columns)
        _note_features(estimator, None if columns == numbered(len(columns)) else columns, len(columns))
    return estimator


def _note_features(estimator: PrivateQuantileRegressor, names: list[str] | None, count: int) -> None:
    estimator.n_features_in_ = count
    if names is not None:
        estimator.feature_names_in_ = np.array(names, object)
    elif hasattr(estimator, "feature_names_in_"):
        del estimator.feature_names_in_


def _warn(notes: Sequence[str]) -> None:
    for note in notes:
        warnings.warn(note, PrivacyWarning, stacklevel=3)
