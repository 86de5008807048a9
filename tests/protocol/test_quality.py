"""A fit knows how good it is, and never is bad in silence."""

import numpy as np
import pytest
from helpers import check_loss, raw_table

from dpqr_torch import PrivacyWarning, PrivateQuantileRegressor, load


@pytest.mark.parametrize("quantile", [0.5, 0.9])
def test_the_reported_quality_is_that_on_new_rows(quantile, tmp_path):
    fit = PrivateQuantileRegressor(quantile, random_state=0).fit(*raw_table(40_000)[:2])
    x, y, _ = raw_table(seed=1)
    gain = 1 - check_loss(y - fit.predict(x), quantile) / check_loss(y - np.quantile(y, quantile), quantile)
    quality = fit.quality_.loc[quantile]
    assert abs(quality["gain"] - gain) < 3 * quality["gain_error"] < 0.25
    assert quality["share_below"] == pytest.approx(np.mean(y <= fit.predict(x)), abs=0.03)
    fit.save(tmp_path / "fit.json")
    assert load(tmp_path / "fit.json").quality_.equals(fit.quality_)
    assert f"{quality['gain']:.1%} smaller than a constant's" in fit.summary()


@pytest.mark.parametrize("seed", range(4))
def test_a_fit_of_pure_noise_says_so_and_stays_near_the_constant(seed):
    x = np.random.default_rng(seed).normal(size=(3000, 11))
    with pytest.warns(PrivacyWarning, match="than a constant"):
        fit = PrivateQuantileRegressor(0.8, random_state=seed).fit(x[:, 1:], x[:, 0])
    assert np.linalg.norm(fit.coef_) < 0.25


@pytest.mark.parametrize("seed", range(4))
def test_a_tail_that_is_too_far_out_draws_a_warning_and_no_wild_fit(seed):
    x = np.random.default_rng(seed).normal(size=(5000, 8))
    with pytest.warns(PrivacyWarning) as caught:
        fit = PrivateQuantileRegressor(0.999, random_state=seed).fit(x[:, 1:], x[:, 0])
    assert "too few for quantile 0.999" in str(caught[0].message)
    assert abs(fit.coef_).max() < 0.3
    assert 2.3 < fit.intercept_ < 4.5  # the truth is 3.09


def test_a_response_that_is_never_there_is_reported_and_gives_no_wild_intercept():
    x, y, _ = raw_table()
    with pytest.warns(PrivacyWarning, match="No response was seen"):
        fit = PrivateQuantileRegressor(random_state=0).fit(x, y * np.nan)
    assert (fit.intercept_, fit.coef_.any()) == (0, False)
