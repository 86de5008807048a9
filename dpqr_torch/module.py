"""The fitted model and its loss, as torch modules."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from dpqr_torch.errors import InputError
from dpqr_torch.settings import check_choice, check_quantile, check_whole


class SparseQuantileModel(nn.Module):
    """Linear conditional quantiles, with a fixed support.

    It maps (..., in_features) to (...) for one quantile, and to (..., levels) for a list, ordered
    so that they never cross. A NaN or infinite input is read as `fill`. It computes in its own
    dtype, float64 by default, and answers in the input's.

    A new module is zero with every column in its support, ready for `load_state_dict`. Training a
    fitted module further changes only the coefficients in its support, and is not private.

    Attributes:
        weight: Coefficients, levels by in_features.
        bias: The intercept of each level.
        support: Which coefficients are in use.
        fill: The value of each column that stands in for a missing one.
        quantile: The levels.
        transform: 1 or 2 if the linear part fits the response's "log1p" or "log", which the output undoes.
    """

    support: Tensor
    fill: Tensor
    quantile: Tensor
    transform: Tensor

    def __init__(
        self,
        in_features: int,
        quantile: float | Sequence[float] = 0.5,
        *,
        transform: str | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype = torch.float64,
    ) -> None:
        super().__init__()
        self.in_features = check_whole("in_features", in_features, 0)
        levels = torch.tensor(check_quantile(quantile), device=device, dtype=dtype)
        self._single = levels.ndim == 0
        self.register_buffer("quantile", levels.reshape(-1))
        self.weight = nn.Parameter(levels.new_zeros(levels.numel(), in_features))
        self.bias = nn.Parameter(levels.new_zeros(levels.numel()))
        self.register_buffer("support", torch.ones_like(self.weight, dtype=torch.bool))
        self.register_buffer("fill", levels.new_zeros(in_features))
        if transform is not None:
            check_choice("transform", transform, ("log1p", "log"))
        self.register_buffer("transform", torch.tensor([None, "log1p", "log"].index(transform), device=device))

    def forward(self, x: Tensor) -> Tensor:
        if x.shape[-1] != self.in_features:
            raise InputError(f"the model has {self.in_features} columns, and the input has {x.shape[-1]}")
        inputs = x.to(self.weight.dtype)
        inputs = torch.where(inputs.isfinite(), inputs, self.fill)
        fitted = nn.functional.linear(inputs, self.weight * self.support, self.bias)
        fitted = fitted[..., 0] if self._single else fitted.sort(-1).values[..., self.quantile.argsort().argsort()]
        exponent = torch.where(self.transform > 0, fitted, 0.0)  # an unused overflow would spoil the gradient
        fitted = torch.where(
            self.transform == 2, exponent.exp(), torch.where(self.transform == 1, exponent.expm1(), fitted)
        )
        return fitted.to(x.dtype) if x.is_floating_point() else fitted

    def extra_repr(self) -> str:
        return f"in_features={self.in_features}, levels={len(self.quantile)}"


class CheckLoss(nn.Module):
    """The check (pinball) loss r (tau - 1(r <= 0)) of r = target - prediction.

    With a list of quantiles, the prediction has one more axis than the target, of that length.
    `reduction` is "mean", "sum" or "none".
    """

    quantile: Tensor

    def __init__(self, quantile: float | Sequence[float] = 0.5, reduction: str = "mean") -> None:
        super().__init__()
        check_choice("reduction", reduction, ("mean", "sum", "none"))
        self.reduction = reduction
        self.register_buffer("quantile", torch.tensor(check_quantile(quantile), dtype=torch.float64))

    def forward(self, prediction: Tensor, target: Tensor) -> Tensor:
        if prediction.shape != target.shape + self.quantile.shape:
            wanted = tuple(target.shape + self.quantile.shape)
            raise InputError(f"the prediction has shape {tuple(prediction.shape)}, and the target needs {wanted}")
        residuals = (target[..., None] if self.quantile.ndim else target) - prediction
        level = self.quantile.to(residuals.device, torch.result_type(residuals, 1.0))
        losses = residuals * torch.where(residuals <= 0, level - 1, level)
        if self.reduction == "none":
            return losses
        return losses.mean() if self.reduction == "mean" else losses.sum()


torch.serialization.add_safe_globals([SparseQuantileModel, CheckLoss])  # so that a saved module loads with weights_only
