"""Two building blocks of the paper, for use on their own with arrays or tensors."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from array_api_compat import array_namespace, device, is_array_api_obj

from dpqr_torch.errors import InputError
from dpqr_torch.privacy.accounting import rho_for
from dpqr_torch.privacy.asks import HardThreshold
from dpqr_torch.privacy.gate import CoordinatorGate
from dpqr_torch.privacy.ledger import Ledger
from dpqr_torch.settings import check_epsilon, check_number, check_whole
from dpqr_torch.statistics import Sensitivity, Statistic
from dpqr_torch.statistics.kernels import check_kernel, kernel_weights
from dpqr_torch.statistics.rows import Array, Block, to_numpy


def pseudo_data(
    x: Array, y: Array, coefficients: Array, *, quantile: float = 0.5, bandwidth: float, kernel: str = "gaussian"
) -> tuple[Array, Array]:
    """Return the pseudo covariates and response, on which least squares is a Newton step.

    With e = y - x b and w = H(e / h) / h, they are sqrt(w) x and
    sqrt(w) x b - (1(e <= 0) - tau) / sqrt(w). `x` must hold a column of ones if b has an intercept.
    A weight is raised to machine epsilon times the kernel's peak, so that far rows stay finite
    and keep their pull.

    This transforms rows. It is not private.
    """
    check_number("quantile", quantile, below=1)
    check_number("bandwidth", bandwidth)
    check_kernel(kernel)
    if x.ndim != 2 or tuple(y.shape) + tuple(coefficients.shape) != tuple(x.shape):
        raise InputError("x must be rows by columns, with one y for each row and one coefficient for each column")
    xp, fitted = array_namespace(x), x @ coefficients
    errors = (y - fitted) * 1.0
    least = xp.finfo(errors.dtype).eps * kernel_weights(kernel, xp.zeros_like(errors), bandwidth)
    root = xp.sqrt(xp.maximum(kernel_weights(kernel, errors, bandwidth), least))
    return root[:, None] * x, root * fitted - (xp.astype(errors <= 0, errors.dtype) - quantile) / root


@dataclass(frozen=True, eq=False)
class _CallersVector(Statistic):
    """A vector that the caller computed, with the sensitivity that the caller vouches for."""

    size: int
    bound: float

    @property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(self.bound * math.sqrt(self.size), self.bound)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size,)

    def block_sum(self, block: Block) -> Array:
        raise TypeError("the caller supplies this vector")


def noisy_hard_threshold(
    values: Array, sparsity: int, *, epsilon: float, delta: float, sensitivity: float, random_state: int | None = None
) -> Array:
    """Keep the `sparsity` largest entries of a vector, chosen and covered by Laplace noise (NoisyHT).

    The result is (epsilon, delta)-DP provided that one row moves no entry of `values` by more than
    `sensitivity`. Enforcing that is the caller's job, and so is adding up the cost of several
    calls. `random_state` gives repeatable noise, which is not secure.
    """
    vector = to_numpy(values)
    if vector.ndim != 1 or not np.isfinite(vector).all():
        raise InputError("values must be a vector of finite numbers")
    if check_whole("sparsity", sparsity, 1) > len(vector):
        raise InputError(f"sparsity must be at most the {len(vector)} entries of values, not {sparsity}")
    epsilon, delta = check_epsilon(epsilon), check_number("delta", delta, below=1)
    seed = None if random_state is None else check_whole("random_state", random_state, 0)
    statistic = _CallersVector(len(vector), check_number("sensitivity", sensitivity))

    ledger = Ledger(epsilon, delta, rho_for(epsilon, delta), seed is None and math.isfinite(epsilon))
    sparse, entries = np.zeros_like(vector), np.arange(len(vector))
    ask = HardThreshold(statistic, sparse, entries[:0], entries, sparsity, 1.0, "NoisyHT")
    (kept,) = CoordinatorGate(ledger, seed).release([ask], [vector])
    sparse[kept.at] = kept.value
    if not is_array_api_obj(values):
        return sparse
    xp = array_namespace(values)
    dtype = values.dtype if xp.isdtype(values.dtype, "real floating") else xp.float64
    return xp.asarray(sparse, dtype=dtype, device=device(values))
