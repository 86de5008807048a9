"""One of every statistic and every kind of scores, for the tests that must cover them all."""

import inspect
from dataclasses import replace

import numpy as np

from dpqr_torch import statistics as s
from dpqr_torch.statistics.kernels import KERNELS
from dpqr_torch.statistics.rows import RESPONSE, WEIGHT

COLUMNS = 3
EVERY = np.arange(COLUMNS)
SITES = ("a", "b", "c")
COUNTINGS = [
    s.Counting(),
    s.Counting(1, 2.0),
    s.Counting(3, 0.5, 4.0),
    s.Counting(3),
    s.Counting(required=(0,)),
    s.Counting(2, 1.0, excluded=(0,)),
]


def concrete_names(*kinds):
    """Return the name of each of the package's concrete classes of these kinds, exported or not."""
    names = set()
    for kind in kinds:
        names |= concrete_names(*kind.__subclasses__())
        if kind.__module__.startswith("dpqr_torch.statistics") and not inspect.isabstract(kind):
            names.add(kind.__name__)
    return names


def by_name(values):
    return {type(value).__name__: value for value in values}


def predictor(seed, rng):
    """Return a fit on two columns. With the seed, it has each kind of intercept, of counting and of response."""
    intercepts = [s.Intercepts(), s.Intercepts(sites=SITES), s.Intercepts(dummies=(0,))][seed // 2 % 3]
    centre, scale = rng.normal(size=2) / 10, 10 ** rng.uniform(-0.5, 0.5, 2)
    coefficients = rng.normal(size=intercepts.count + 2)
    fit = s.Predictor(EVERY[1:], centre, scale, coefficients, COUNTINGS[seed % len(COUNTINGS)], intercepts)
    if seed % 6 == 3:
        return replace(fit, lowest=-20.0, highest=30.0)
    if seed % 6 == 4:
        return replace(fit, response=0)
    return fit


def every_statistic(seed):
    """Return one statistic of every kind by its name, with public parameters that vary with the seed."""
    rng, odd = np.random.default_rng(seed), seed % 2 == 1
    tau, kernel, site = [0.5, 0.9, 0.02][seed % 3], list(KERNELS)[seed % len(KERNELS)], [None, "b", "a"][seed % 3]
    fit, other = predictor(seed, rng), predictor(seed, rng)
    centre, scale, edges = rng.normal(size=COLUMNS) / 10, 10 ** rng.uniform(-0.5, 0.5, COLUMNS), np.linspace(-3, 3, 9)

    whitened = s.Whitened(rng.normal(size=(fit.size, fit.size)) if seed % 3 else np.eye(fit.size))
    others = s.Remainders(EVERY, centre, scale, rng.normal(size=(COLUMNS, fit.size)) if odd else None)
    along, radius = others if seed % 4 > 1 else whitened, rng.uniform(0.5, 4)
    weighting, capped = s.Weighting(along, radius), s.Weighting(along, radius, radius**2 * rng.uniform(1, 3))
    gradient = s.Gradient(fit, capped if seed % 4 == 3 else weighting, tau, 0.7 if odd else 0.0)
    scores = s.ScoreMoments((gradient, s.Gradient(fit, s.Weighting(others, radius / 2), tau)))
    window = s.Window(kernel, 10.0 ** (2 * seed - 1), rng.uniform(1, 5))
    columns = [EVERY, np.array([RESPONSE]), np.array([WEIGHT])][seed % 3]
    statistics = [
        gradient,
        s.LineSlopes(gradient, rng.normal(size=fit.size), np.array([0, 0.5, 1, 4]), rng.uniform(0.05, 1)),
        s.Losses(fit, 0.2, tau, rng.uniform(0.1, 1), rng.uniform(0.1, 1), 10.0**seed, -1.0, 5.0, 0.5),
        s.PseudoGradient(fit, other, centre, scale, tau, kernel, 0.4, rng.uniform(0.2, 3)),
        s.Gram(fit, capped),
        s.Hessian(fit, weighting, whitened, window, site),
        s.Curvatures(fit, weighting, others, window),
        scores,
        s.ScoreVariances(gradient, radius**2 * rng.uniform(0.05, 0.3)),
        s.CrossMoments(fit, weighting, others, rng.uniform(0.5, 4)),
        s.BootstrapTerms(scores, site, [1, 400, 21][seed % 3], 0.6),
        s.Histograms(columns, centre[: len(columns)], scale[: len(columns)], edges, fit.counting),
        s.NonzeroHistograms(EVERY, edges, rng.uniform(0.5, 3), fit.counting),
        s.ResidualCounts(fit, edges, sizes=odd),
        s.CompleteRows(fit, SITES if odd else ()),
        s.Lengths(fit, along, 2.0 ** np.arange(4), by_coordinate=seed % 3 > 0),
        s.SplitCounts(fit, centre if seed % 3 else np.zeros(COLUMNS), centres=odd),
    ]
    return by_name(statistics)


def every_scores(seed):
    counts = every_statistic(seed)["SplitCounts"]
    splits = s.BestSplits(counts, EVERY[::-1], [0.5, 0.9, 0.02][seed % 3], seed / 4, 12.0)
    return by_name([splits, s.FullestCells(replace(counts, centres=False), EVERY, zeros=seed % 2 == 1)])


def rows_of(units, site_of_unit, persons, convert=np.asarray):
    """Join units, each a table of columns, a response and a weight."""
    table, sizes = np.concatenate(units), [len(unit) for unit in units]
    numbers = np.repeat(np.arange(len(units)), sizes) if persons else None
    rows = s.Rows(convert(table[:, :-2]), convert(table[:, -2]), numbers, table[:, -1])
    return rows.held_by(SITES, np.repeat(site_of_unit, sizes))
