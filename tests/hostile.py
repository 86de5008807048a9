import numpy as np


def hostile_table(rows, columns, seed):
    """Return columns and a response that may be empty, constant, rare, enormous, offset or tiny."""
    rng = np.random.default_rng(seed)
    size = rows, columns + 1
    kinds = [rng.normal(size=size), rng.random(size) < 0.1, np.full(size, np.nan), np.full(size, 3.0),
             rng.standard_cauchy(size) * 1e200, 1e9 + rng.normal(size=size), rng.normal(size=size) * 1e-15]  # fmt: skip
    table = np.choose(rng.choice(7, columns + 1, p=[0.4] + [0.1] * 6), kinds)
    return table[:, 1:], table[:, 0] + np.nan_to_num(table[:, 1:4]).sum(1) * rng.integers(2)
