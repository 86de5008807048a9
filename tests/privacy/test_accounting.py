"""The ledger against two accountants that share no code with it: Google's and OpenDP's."""

import dp_accounting
import numpy as np
import pytest
from helpers import raw_table
from hypothesis import given
from hypothesis import strategies as st
from opendp import domains, measurements, measures, metrics, mod

from dpqr_torch import PaperOptions, PrivacyWarning, PrivateQuantileRegressor
from dpqr_torch.privacy.accounting import epsilon_for, rho_for


def rho_by_opendp(release):
    """Price a release from its mechanism, sensitivity, scale and count alone."""
    mod.enable_features("contrib")
    vectors, bound = domains.vector_domain(domains.atom_domain(T=float, nan=False)), release.sensitivity
    if release.mechanism == "gaussian":
        return measurements.make_gaussian(vectors, metrics.l2_distance(T=float), release.scale).map(
            bound * release.count**0.5
        )
    if release.mechanism == "laplace":
        epsilon = measurements.make_laplace(vectors, metrics.l1_distance(T=float), release.scale).map(bound)
        return release.count * epsilon**2 / 2
    space = vectors, metrics.linf_distance(T=float)
    if release.mechanism == "laplace-max":
        epsilon = measurements.make_noisy_top_k(*space, measures.max_divergence(), 1, release.scale).map(bound)
        return release.count * epsilon**2 / 2
    return measurements.make_noisy_top_k(
        *space, measures.zero_concentrated_divergence(), release.count, release.scale
    ).map(bound)


def independent_epsilon(ledger):
    accountant = dp_accounting.rdp.RdpAccountant(1 + np.geomspace(1e-5, 1e4, 3000))
    for release in ledger.releases:
        accountant.compose(dp_accounting.ZCDpEvent(rho_by_opendp(release)))
    return accountant.get_epsilon(ledger.delta)


ROWS = np.arange(12_000)
DESIGN = {"sites": ROWS // 3000, "persons": ROWS // 2, "sample_weight": 1.0 + ROWS % 2}


@pytest.mark.filterwarnings("ignore::dpqr_torch.PrivacyWarning")
@pytest.mark.parametrize("noise", ["coordinator", "sites"])
@pytest.mark.parametrize(
    ("settings", "design"),
    [
        ({}, {}),
        ({"quantile": [0.5, 0.9], "inference": "selected"}, {}),
        ({"method": "paper", "paper_options": PaperOptions(outer_steps=2, inner_steps=2)}, {}),
        ({"max_nonzero": 0}, {}),
        ({"site_effects": True, "max_rows_per_person": 2, "inference": "all"}, DESIGN),
    ],
    ids=["default", "inference", "paper", "constant", "every design"],
)
def test_a_fit_spends_what_it_reports(settings, design, noise):
    x, y, _ = raw_table(len(ROWS))
    x = np.c_[x, np.random.default_rng(0).normal(size=(len(x), 30))]  # enough to select among
    ledger = PrivateQuantileRegressor(epsilon=0.7, noise=noise, random_state=0, **settings).fit(x, y, **design).privacy_
    assert ledger.unit == ("person" if design else "row")
    assert (ledger.epsilon, ledger.noise) == (0.7, noise)
    assert ledger.delta < 0.1 / len(y)
    assert 0.9 * ledger.rho < ledger.rho_spent <= ledger.rho
    assert independent_epsilon(ledger) == pytest.approx(epsilon_for(ledger.rho_spent, ledger.delta), rel=1e-4)
    assert independent_epsilon(ledger) <= 0.7 * (1 + 1e-6)


@pytest.mark.filterwarnings("ignore::dpqr_torch.PrivacyWarning")
def test_a_noise_scale_given_by_hand_reports_its_real_cost():
    x, y, _ = raw_table()
    options = PaperOptions(noise_scale=1e-3, outer_steps=2, inner_steps=2)
    with pytest.warns(PrivacyWarning, match="the true epsilon is"):
        fit = PrivateQuantileRegressor(epsilon=1.0, method="paper", paper_options=options, random_state=0).fit(x, y)
    assert fit.privacy_.epsilon > 100
    assert independent_epsilon(fit.privacy_) == pytest.approx(fit.privacy_.epsilon, rel=1e-3)
    printed = 1e-3 * 2 * np.sqrt(3 * 11 * np.log(4 / fit.privacy_.delta)) * 4
    scales = [release.scale for release in fit.privacy_.releases if release.mechanism.startswith("laplace")]
    assert scales == pytest.approx([printed] * 8)


@given(st.floats(1e-3, 100), st.floats(1e-30, 1e-2))
def test_calibration_never_overshoots(epsilon, delta):
    assert 0.999 * epsilon < epsilon_for(rho_for(epsilon, delta), delta) <= epsilon


@pytest.mark.parametrize(("epsilon", "delta"), [(0.1, 1e-4), (1, 1e-9), (8, 1e-6)])
def test_the_exact_gaussian_accountant_finds_no_more_than_we_claim(epsilon, delta):
    exact = dp_accounting.get_epsilon_gaussian(1 / np.sqrt(2 * rho_for(epsilon, delta)), delta)
    assert 0.8 * epsilon < exact <= epsilon
