import numpy as np
import pytest
import torch
from helpers import check_loss
from torch import nn

from dpqr_torch import CheckLoss, InputError, PrivateQuantileRegressor, SparseQuantileModel
from dpqr_torch.simulation.designs import paper_design

X, Y, _ = paper_design(8000, 12)


@pytest.fixture(params=[0.7, [0.8, 0.5]], ids=str)
def fit(request):
    return PrivateQuantileRegressor(request.param, random_state=0).fit(X, Y)


def test_the_module_agrees_with_predict_also_on_missing_values(fit):
    x = 50 * X[:200].astype(float)
    x[0, 1], x[1, 11] = np.nan, np.inf
    np.testing.assert_allclose(fit.module_(torch.tensor(x)).detach(), fit.predict(x), atol=1e-10)


def test_a_state_dict_restores_the_model(fit, tmp_path):
    torch.save(fit.module_.state_dict(), tmp_path / "model.pt")
    fresh = SparseQuantileModel(12, fit.quantile)
    fresh.load_state_dict(torch.load(tmp_path / "model.pt", weights_only=True))
    assert torch.equal(fresh(torch.tensor(X)), fit.module_(torch.tensor(X)))


def test_it_moves_between_dtypes_and_devices(fit):
    single = fit.module_.to(torch.float32)
    assert single.weight.dtype == single.fill.dtype == torch.float32
    np.testing.assert_allclose(single(torch.tensor(X)).detach(), fit.predict(X), atol=1e-4)
    assert single.to("meta")(torch.empty(3, 12, device="meta")).device.type == "meta"


def test_it_trains_in_a_sequential_and_stays_sparse(fit):
    model = nn.Sequential(nn.Linear(12, 12), fit.module_)
    loss, optimiser = CheckLoss(fit.quantile), torch.optim.SGD(model.parameters(), lr=0.02)
    losses = []
    for _ in range(20):
        optimiser.zero_grad()
        value = loss(model(torch.tensor(X)), torch.tensor(Y))
        value.backward()
        optimiser.step()
        losses.append(value.item())
    assert losses[-1] < 0.8 * losses[0]
    np.testing.assert_array_equal(fit.module_.weight.detach() != 0, np.atleast_2d(fit.coef_) != 0)


def test_the_check_loss_and_its_gradient():
    prediction = torch.zeros(len(Y), dtype=torch.float64, requires_grad=True)
    assert CheckLoss(0.9)(prediction, torch.tensor(Y)).item() == pytest.approx(check_loss(Y, 0.9))
    CheckLoss(0.9, "sum")(prediction, torch.tensor(Y)).backward()
    np.testing.assert_allclose(prediction.grad, (Y <= 0) - 0.9)


def test_shapes_that_would_broadcast_silently_are_refused():
    with pytest.raises(InputError, match="shape"):
        CheckLoss()(torch.zeros(5, 1), torch.zeros(5))
    with pytest.raises(InputError, match="3 columns"):
        SparseQuantileModel(3)(torch.zeros(5, 1))


@pytest.fixture(scope="module", params=[(0.5, ["north", "south", "east"]), ([0.8, 0.5], [10, 2, 1])], ids=str)
def by_site(request):
    """A fit with site effects, and each row's label. As text, the numbers sort in another order."""
    quantile, names = request.param
    site = np.arange(len(Y)) % 3
    labels = np.array(names)[site]
    return PrivateQuantileRegressor(quantile, site_effects=True, random_state=0).fit(X, Y + 9 * site, labels), labels


def test_the_module_adds_each_rows_site_effect(by_site):
    fit, labels = by_site
    x, codes = torch.tensor(X, dtype=torch.float64), torch.tensor(fit.encode_sites(labels))
    with torch.no_grad():
        np.testing.assert_allclose(fit.module_(x, codes), fit.predict(X, labels), atol=1e-10)
        np.testing.assert_allclose(fit.module_(x), fit.predict(X), atol=1e-10)
        last, first = (fit.module_(x, fit.encode_sites(labels[row])) for row in (2, 0))
        np.testing.assert_allclose(last - first, 18, atol=1)
        assert fit.module_(x[:2], torch.tensor([-1, 3])).isnan().all()
    if labels.dtype.kind == "i":
        np.testing.assert_array_equal(codes, labels)
    with pytest.raises(InputError, match="encode_sites"):
        fit.module_(x, "north")
    with pytest.raises(InputError, match="shape"):
        fit.module_(x, codes[:, None])


def test_site_effects_survive_saving_and_export_and_can_be_trained(by_site, tmp_path):
    fit, labels = by_site
    inputs = torch.tensor(X[:6]), torch.tensor(fit.encode_sites(labels[:6]))
    torch.save([fit.module_, fit.module_.state_dict()], tmp_path / "model.pt")
    whole, state = torch.load(tmp_path / "model.pt", weights_only=True)
    fresh = SparseQuantileModel(12, fit.quantile, sites=3)
    fresh.load_state_dict(state)
    for copy in (whole, fresh, torch.export.export(fit.module_, inputs).module()):
        np.testing.assert_allclose(copy(*inputs).detach(), fit.predict(X[:6], labels[:6]), rtol=1e-5)
    fresh(*inputs).sum().backward()
    np.testing.assert_array_equal(fresh.site_effects.grad, 2)
    with pytest.raises(RuntimeError, match="site_effects"):
        SparseQuantileModel(12, fit.quantile).load_state_dict(state)


def test_a_censored_module_keeps_to_its_limits_and_has_no_gradient_beyond_them():
    module = SparseQuantileModel(1, transform="log", censored=(-np.inf, 5))
    nn.init.ones_(module.weight)
    restored = SparseQuantileModel(1)
    restored.load_state_dict(module.state_dict())
    x = torch.tensor([[0.0], [1.0], [9.0]], dtype=torch.float64)
    np.testing.assert_allclose(restored(x).detach(), [1, np.e, 5])
    restored(x).sum().backward()
    assert restored.bias.grad.item() == pytest.approx(1 + np.e)
    with pytest.raises(InputError, match="censored must be"):
        SparseQuantileModel(1, censored=(5, 1))
