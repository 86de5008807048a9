"""Time and extra memory as the data grows, with default settings. It writes a 4 GB temporary file."""

import tempfile
import time
import tracemalloc

import numpy as np
from common import l2_error, print_table
from scipy import sparse

from dpqr_torch import PrivateQuantileRegressor
from dpqr_torch.simulation.designs import paper_response, paper_truth

CHUNK = 2_000


def mapped(file, rows, columns):
    rng, x = np.random.default_rng(0), np.lib.format.open_memmap(file, "w+", np.float32, (rows, columns))
    for start in range(0, rows, CHUNK):
        x[start : start + CHUNK] = rng.standard_normal((CHUNK, columns), np.float32)
    x.flush()
    return np.load(file, mmap_mode="r")


def measure(name, x, size):
    truth = paper_truth(x.shape[1])
    first = x[:, :5].toarray() if sparse.issparse(x) else np.array(x[:, :5])
    y = paper_response(first, truth[:6], "t3", False, 0.5, np.random.default_rng(1))
    estimator, times = PrivateQuantileRegressor(), []
    for _ in range(3):
        start = time.perf_counter()
        estimator.fit(x, y)
        times.append(time.perf_counter() - start)
    tracemalloc.start()
    estimator.fit(x, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return name, np.median(times), peak, size, l2_error(estimator, truth)


def main() -> None:
    results = []
    for rows, columns in ((20_000, 500), (200_000, 500), (2_000_000, 500), (20_000, 2_000), (20_000, 20_000)):
        with tempfile.NamedTemporaryFile(suffix=".npy") as file:
            results.append(measure(f"{rows:,} by {columns:,}", mapped(file.name, rows, columns), 4 * rows * columns))
    rng = np.random.default_rng(0)
    x = sparse.random_array(
        (20_000, 20_000), density=0.02, format="csr", dtype=np.float32, rng=rng, data_sampler=rng.standard_normal
    )
    results.append(measure("20,000 by 20,000, sparse, 2% filled", x * 50**0.5, 4 * 20_000**2))
    print_table(
        ["data", "seconds", "extra memory, MB", "of its size in dense float32", "l2 error"],
        [
            [name, f"{t:.2f}", f"{peak / 1e6:.0f}", f"{peak / size:.0%}", f"{error:.3f}"]
            for name, t, peak, size, error in results
        ],
    )


if __name__ == "__main__":
    main()
