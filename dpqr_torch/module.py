"""The fitted model and its loss, as torch modules."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from dpqr_torch.errors import InputError
from dpqr_torch.settings import check_choice, check_quantile, check_whole

_UNLIMITED = -math.inf, math.inf


class SparseQuantileModel(nn.Module):
    """Linear conditional quantiles, with a fixed support.

    It maps (..., in_features) to (...) for one quantile, and to (..., levels) for a list, ordered
    so that they never cross. A NaN or infinite input is read as `fill`. It computes in its own
    dtype, float64 by default, and answers in the input's.

    With site effects, `forward(x, sites)` takes the code of each row's site, or one for all. A code that is
    not in `site_codes` gives NaN. Without `sites`, the rows are at the average site.

    A new module is zero with every column in its support, ready for `load_state_dict`. Training a
    fitted module further changes only the coefficients in its support, and is not private.

    Attributes:
        weight: Coefficients, levels by in_features.
        bias: The intercept of each level.
        support: Which coefficients are in use.
        fill: The value of each column that stands in for a missing one.
        quantile: The levels.
        transform: 1 or 2 if the linear part fits the response's "log1p" or "log", which the output undoes.
        limits: The lowest and the highest output, which are infinite unless the response is `censored`.
        site_effects, site_codes: What each site adds to `bias`, levels by sites, and the whole number that
            stands for each. They exist only if the number of `sites` is not 0.
    """

    support: Tensor
    fill: Tensor
    quantile: Tensor
    transform: Tensor
    limits: Tensor
    site_codes: Tensor

    def __init__(
        self,
        in_features: int,
        quantile: float | Sequence[float] = 0.5,
        *,
        transform: str | None = None,
        censored: Sequence[float] | None = None,
        sites: int = 0,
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
        self.register_buffer("limits", levels.new_tensor(_checked_limits(censored)))
        if check_whole("sites", sites, 0):
            self.site_effects = nn.Parameter(levels.new_zeros(levels.numel(), sites))
            self.register_buffer("site_codes", torch.arange(sites, device=device))

    def forward(self, x: Tensor, sites: Tensor | int | None = None) -> Tensor:
        if x.shape[-1] != self.in_features:
            raise InputError(f"the model has {self.in_features} columns, and the input has {x.shape[-1]}")
        inputs = x.to(self.weight.dtype)
        inputs = torch.where(inputs.isfinite(), inputs, self.fill)
        fitted = nn.functional.linear(inputs, self.weight * self.support, self.bias)
        if sites is not None and hasattr(self, "site_effects"):
            fitted = fitted + self._effects_at(sites, x.shape[:-1])
        fitted = fitted[..., 0] if self._single else fitted.sort(-1).values[..., self.quantile.argsort().argsort()]
        exponent = torch.where(self.transform > 0, fitted, 0.0)  # an unused overflow would spoil the gradient
        fitted = torch.where(
            self.transform == 2, exponent.exp(), torch.where(self.transform == 1, exponent.expm1(), fitted)
        )
        fitted = fitted.clamp(self.limits[0], self.limits[1])
        return fitted.to(x.dtype) if x.is_floating_point() else fitted

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A module that was saved before release 0.3 has no limits."""
        super().__setstate__(state)  # type: ignore[no-untyped-call]
        if not hasattr(self, "limits"):
            self.register_buffer("limits", self.fill.new_tensor(_UNLIMITED))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *others: Any) -> None:
        """Nor has its state, which leaves this module's own limits as they are."""
        state_dict.setdefault(f"{prefix}limits", self.limits)
        super()._load_from_state_dict(state_dict, prefix, *others)

    def extra_repr(self) -> str:
        sites = f", sites={len(self.site_codes)}" if hasattr(self, "site_effects") else ""
        return f"in_features={self.in_features}, levels={len(self.quantile)}{sites}"

    def _effects_at(self, sites: Tensor | int, rows: torch.Size) -> Tensor:
        try:
            codes = torch.as_tensor(sites, device=self.site_codes.device)
        except (TypeError, ValueError):
            raise InputError("the module takes the sites' codes, which the fit's encode_sites gives") from None
        if codes.ndim and codes.shape != rows:
            raise InputError(f"sites has shape {tuple(codes.shape)}, and the input needs {tuple(rows)}")
        known, position = (codes[..., None] == self.site_codes).max(-1)
        return torch.where(known[..., None], nn.functional.embedding(position, self.site_effects.T), torch.nan)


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


def _checked_limits(censored: Sequence[float] | None) -> tuple[float, float]:
    try:
        lowest, highest = map(float, _UNLIMITED if censored is None else censored)
    except (TypeError, ValueError):
        lowest = highest = math.nan
    if not lowest < highest:
        raise InputError(f"censored must be (lowest, highest), not {censored!r}")
    return lowest, highest


torch.serialization.add_safe_globals([SparseQuantileModel, CheckLoss])  # so that a saved module loads with weights_only
