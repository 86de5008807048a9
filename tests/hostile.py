import numpy as np


def hostile_table(rows, columns, seed):
    """Return columns and a response that may be empty, constant, rare, enormous, offset or tiny."""
    rng = np.random.default_rng(seed)
    size = rows, columns + 1
    kinds = [rng.normal(size=size), rng.random(size) < 0.1, np.full(size, np.nan), np.full(size, 3.0),
             rng.standard_cauchy(size) * 1e200, 1e9 + rng.normal(size=size), rng.normal(size=size) * 1e-15]  # fmt: skip
    table = np.choose(rng.choice(7, columns + 1, p=[0.4] + [0.1] * 6), kinds)
    return table[:, 1:], table[:, 0] + np.nan_to_num(table[:, 1:4]).sum(1) * rng.integers(2)


EXTREMES = np.array([np.nan, np.inf, -np.inf, 1e300, -1e300, 1.7e308, -1.7e308, 1e160, 5e-324, 0.0, 1.0, -1.0])


def hostile_units(columns, seed, persons):
    """Return units to put in each other's place. Each is a table of columns, a response and a weight.

    Some lie far out in one direction, with the largest weight, so that they nearly reach a bound.
    The others mix ordinary and extreme cells. With `persons`, a unit has 1 to 1,000 rows.
    """
    rng, units = np.random.default_rng(seed), []
    directions = np.r_[np.eye(columns)[:4], rng.normal(size=(3, columns))]
    for direction in np.r_[directions, -directions]:
        for size, response in ((30, 1e9), (30, -1e9), (10 ** rng.uniform(0, 4), rng.normal())):
            units.append(np.tile(np.r_[size * direction, response, 1e300], (rng.choice([3, 40]) if persons else 1, 1)))
    for rows in [1, 1, 2, 3, 7, 1000] * 4 if persons else [1] * 24:
        cells = rng.normal(size=(rows, columns + 2)) * 10 ** rng.uniform(-1, 1)
        units.append(np.where(rng.random(cells.shape) < rng.random(), rng.choice(EXTREMES, cells.shape), cells))
    return units + [np.full((1, columns + 2), value) for value in EXTREMES]
