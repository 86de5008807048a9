"""A private quantile head on a frozen public encoder, with one DataLoader for each site.

The encoder must not have been trained on the private rows, and must treat each row on its own. So
it is in eval mode, where batch normalisation and dropout are fixed.
"""

import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from dpqr_torch import CheckLoss, PrivateQuantileRegressor

torch.manual_seed(0)


def patients(count):
    """Return simulated measurements, and a delay that depends on them in a non-linear way."""
    x = torch.randn(count, 6)
    return x, 2 * x[:, 0].abs() + x[:, 1].relu() + torch.empty(count).exponential_()


# Stand in for a published model, by training a small one on public data.
encoder, (public_x, public_y) = nn.Sequential(nn.Linear(6, 24), nn.ReLU()), patients(2_000)
published = nn.Sequential(encoder, nn.Linear(24, 1), nn.Flatten(0))
optimiser = torch.optim.Adam(published.parameters(), lr=0.02)
for _ in range(300):
    optimiser.zero_grad()
    nn.functional.mse_loss(published(public_x), public_y).backward()
    optimiser.step()
encoder.eval().requires_grad_(False)

sites = {"north": patients(12_000), "south": patients(8_000)}
loaders = {name: DataLoader(TensorDataset(encoder(x), y), 256, shuffle=True) for name, (x, y) in sites.items()}
fit = PrivateQuantileRegressor(quantile=0.9, epsilon=1.0).fit(loaders)
model = nn.Sequential(encoder, fit.module_)

x, y = patients(10_000)
with torch.no_grad():
    loss, constant = CheckLoss(0.9)(model(x), y), CheckLoss(0.9)(y.quantile(0.9).expand(len(y)), y)
    print(f"{(y <= model(x)).float().mean():.1%} of new delays are below the fitted 0.9 quantile.")
print(f"Check loss {loss:.3f}, against {constant:.3f} for the best constant.")
print(fit.privacy_)
