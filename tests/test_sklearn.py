import numpy as np
import polars as pl
import pytest
from helpers import check_loss, coefficients
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import parametrize_with_checks

from dpqr_torch import PrivateQuantileRegressor, load

# docs/integration.md lists these too.
RULED_OUT = {
    "check_supervised_y_no_nan": "An error for a missing response would reveal that row.",
    "check_dtype_object": "It wants NumPy's own error, and those can quote a value.",
    "check_estimators_empty_data_messages": "A table with no columns is allowed, and gives a private quantile.",
    "check_all_zero_sample_weights_error": "An error would reveal the weights. The fit warns, from a private release.",
}


@pytest.mark.filterwarnings("ignore::dpqr_torch.errors.PrivacyWarning")
@parametrize_with_checks(
    [PrivateQuantileRegressor(random_state=0)], expected_failed_checks=lambda _: RULED_OUT, xfail_strict=True
)
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


def test_a_clone_in_a_pipeline_takes_the_sites(frame):
    x, y = frame.drop(columns="cost"), frame["cost"]
    original = PrivateQuantileRegressor([0.5, 0.8], inference=["age"], random_state=0)
    pipeline = make_pipeline(FunctionTransformer(np.arcsinh), clone(original).set_params(epsilon=2))
    fit = pipeline.fit(x, y, privatequantileregressor__sites=np.arange(len(y)) % 4)[-1]
    assert fit.get_params() == {**original.get_params(), "epsilon": 2}
    assert "at 4 sites" in fit.summary()
    np.testing.assert_array_equal(pipeline.predict(x), fit.predict(np.arcsinh(x)))


def test_the_score_is_the_share_of_pinball_loss_removed(frame):
    x, y = frame.drop(columns="cost"), frame["cost"]
    fit = PrivateQuantileRegressor(0.8, random_state=0).fit(x, y)
    expected = 1 - check_loss(y - fit.predict(x), 0.8) / check_loss(y - y.quantile(0.8), 0.8)
    assert fit.score(x, y) == pytest.approx(expected, abs=1e-4)


def test_polars_and_pandas_frames_give_one_fit_with_their_names(frame, tmp_path):
    other, estimator = pl.DataFrame(frame.to_dict("list")), PrivateQuantileRegressor(random_state=0)
    fit = clone(estimator).fit(other.drop("cost"), other["cost"], sites=other["smoker"])
    np.testing.assert_array_equal(
        coefficients(fit), coefficients(estimator.fit(frame.drop(columns="cost"), frame["cost"]))
    )
    np.testing.assert_array_equal(fit.predict(other), estimator.predict(frame))
    fit.save(tmp_path / "fit.json")
    for named in (fit, estimator, load(tmp_path / "fit.json")):
        assert named.feature_names_in_.tolist() == list(frame.columns[:-1])
    assert not hasattr(estimator.fit(frame.to_numpy()[:, :-1], frame["cost"]), "feature_names_in_")
