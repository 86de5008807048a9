"""One of every statistic and reading, for the tests that must cover them all."""

import inspect

import numpy as np

from dpqr_torch import statistics as s
from dpqr_torch.statistics.kernels import KERNELS
from dpqr_torch.statistics.rows import RESPONSE, WEIGHT

COLUMNS = 3
SITES = ["a", "b", "c"]
COUNTINGS = [s.Counting(), s.Counting(1, 2.0), s.Counting(3, 0.5), s.Counting(3)]


def reading_names(kind=s.Reading):
    """Return the name of every concrete reading of the package, exported or not."""
    names = {name for child in kind.__subclasses__() for name in reading_names(child)}
    return (
        names | {kind.__name__}
        if kind.__module__.startswith("dpqr_torch.statistics") and not inspect.isabstract(kind)
        else names
    )


def every_reading(seed):
    """Return one reading of every kind by its name, with public parameters that vary with the seed."""
    rng, every, counting = np.random.default_rng(seed), np.arange(COLUMNS), COUNTINGS[seed % len(COUNTINGS)]
    tau, kernel = [0.5, 0.9, 0.02][seed % 3], list(KERNELS)[seed % len(KERNELS)]
    centre, scale = rng.normal(size=COLUMNS) / 10, 10 ** rng.uniform(-0.5, 0.5, COLUMNS)
    centres, levels = np.c_[np.zeros(3), rng.normal(size=(3, COLUMNS - 1))], rng.normal(size=3)
    sites = s.SiteTerms(SITES, centres, levels) if seed % 2 else None
    fit, other = (
        s.Predictor(every[1:], centre[1:], scale[1:], rng.normal(size=COLUMNS), counting, sites) for _ in range(2)
    )
    radius, whitener = rng.uniform(0.5, 4), rng.normal(size=(COLUMNS, COLUMNS)) if seed % 3 else np.eye(COLUMNS)
    capped = s.Weighting(whitener, radius, radius**2 * rng.uniform(1, 3))
    weighting = capped if seed % 4 == 3 else s.Weighting(whitener, radius)
    others = s.Remainders(every, centre, scale, rng.normal(size=(COLUMNS, COLUMNS)) if seed % 2 else None, radius)
    path = s.Path(other, fit, np.array([0, 0.5, 1, 4]), tau, 0.7 * (seed % 2))
    edges, lead = np.linspace(-3, 3, 9), [None, "b", "a"][seed % 3]

    split = s.Predictor.constant(0.1, counting, 0) if seed == 2 else fit
    origin, unit = centre * (seed % 2), scale ** (seed % 2)
    layered = s.Histograms(every, origin, unit, counting, split=split)
    single = s.Histograms(np.array([[RESPONSE, WEIGHT][seed % 2]]), origin[:1], unit[:1], counting, "fine")
    seen, which = (single, every[:1]) if seed % 3 == 1 else (layered, every[::-1])
    cells, middle = seen.grid.cells, seen.grid.code(centre[which])
    bounds = np.tile([0, cells / 2 - 20.3, cells / 2 + 20.6, cells - 1, cells], (len(which), 1))

    gradients, gram = s.Gradients(path, weighting), s.Gram(fit, capped)
    splits = s.BestSplits(layered, every, tau, rng.uniform(0, 3), 12.0)
    readings = [
        gradients,
        s.Gradient(gradients, seed % 4),
        s.LineSlopes(path, weighting, rng.uniform(0.05, 1), 1.5),
        s.Losses(fit, 0.2, tau, rng.uniform(0.1, 1), rng.uniform(0.1, 1), 10.0**seed),
        s.PseudoGradient(fit, other, centre, scale, tau, kernel, 0.4, rng.uniform(0.2, 3)),
        gram,
        s.Triangle(gram),
        s.KernelHessian(fit, weighting, kernel, 10.0 ** (seed % 5 - 1), rng.uniform(1, 5), lead),
        s.ScoreMoments(fit, weighting, tau, radius * rng.uniform(0.2, 0.6)),
        s.Reach(fit, s.Weighting(whitener, np.inf), 2.0 ** np.arange(4)),
        s.SiteMeans(fit, weighting, SITES),
        s.ResidualCounts(fit, edges, sizes=seed % 2 == 1),
        s.ResidualRanks(fit, edges, sizes=seed % 2 == 1, level=tau),
        s.SiteRanks(fit, SITES, edges, tau),
        s.WideScores(fit, others, tau),
        s.WideCurvature(
            fit, s.Weighting(whitener, np.inf) if seed % 3 == 1 else others, 10.0 ** (seed % 5), rng.uniform(0.5, 3)
        ),
        s.WideVariance(fit, others, tau, radius**2 * rng.uniform(0.05, 0.3)),
        s.WideLengths(fit, others, 2.0 ** np.arange(5), tau),
        s.CrossMoments(fit, others, weighting),
        s.BootstrapTerms(fit, [weighting, others], tau, lead, [1, 400, 21][seed % 3], 0.6),
        seen,
        s.ValueRanks(seen, which, tau),
        s.Shares(seen, which, bounds),
        s.DistanceRanks(seen, which, middle, centre[which], 2.0 ** np.arange(-3, 6)),
        s.Fullest(seen, which, np.arange(cells)[-1 if seed % 2 else 0 :]),
        s.Total(seen, which, np.linspace(-1, 2, cells)),
        s.Balance(layered, which, tau),
        splits,
        s.Entries(splits, np.array([0, 4])),
    ]
    return {type(reading).__name__: reading for reading in readings}


def rows_of(units, site_of_unit, persons, convert=np.asarray):
    """Join units, each a table of columns, a response and a weight."""
    table, sizes = np.concatenate(units), [len(unit) for unit in units]
    numbers = np.repeat(np.arange(len(units)), sizes) if persons else None
    rows = s.Rows(convert(table[:, :-2]), convert(table[:, -2]), numbers, table[:, -1])
    return rows.held_by(SITES, np.repeat(site_of_unit, sizes))
