"""A seeded sample of every benchmark, in about ten minutes, beside the figures of release 0.2.0.

Run it after any change to the method. `--save FILE` keeps the figures, and `--beside FILE` compares with kept ones.
"""

import argparse
import json
import re
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import hard_inputs
import numpy as np
import study_designs
from common import print_table
from populations import HELD_BACK, MEPS, population
from printed import EPSILONS, PRINTED
from real_intervals import MAIN, MEPS_TARGETS
from traffic import traffic

from dpqr_torch import PrivateQuantileRegressor
from dpqr_torch.simulation.designs import paper_design

RELEASE = Path(__file__).with_name("scorecard-0.2.0.json")
Figures = dict[str, float]
HARD = {
    "50 districts": hard_inputs.districts,
    "100 uneven districts, 5,000 rows": partial(hard_inputs.districts, levels=100, rows=5000, even=False),
    "50 plain dummies": partial(hard_inputs.districts, declared=False),
    "100 plain dummies": partial(hard_inputs.districts, levels=100, declared=False),
    "100 plain dummies, 5,000 rows": partial(hard_inputs.districts, levels=100, rows=5000, declared=False),
    "survey": hard_inputs.survey,
    "informative survey": partial(hard_inputs.survey, informative=True),
    "out of scope": hard_inputs.out_of_scope,
    "clinics": hard_inputs.clinics,
    "sparse model": hard_inputs.sparse_model,
    "sparse model, 5,000 rows": partial(hard_inputs.sparse_model, rows=5000),
    "claims": hard_inputs.claims,
    "odd units": hard_inputs.odd_units,
    "odd units among 200": partial(hard_inputs.odd_units, others=200),
    "stray code": hard_inputs.stray_code,
    "rare dummy among 100": hard_inputs.rare_dummy,
}


class Scorecard:
    def __init__(self, noise: str, meps: Path | None, effort: float) -> None:
        self.noise, self.meps, self.effort = noise, meps, effort

    def lines(self) -> Iterator[tuple[str, Callable[[], Figures]]]:
        for name, quantile in MAIN:
            if self.meps or name not in MEPS:
                yield f"intervals: {name}, {quantile}", partial(self.intervals, name, quantile, 20_000, 40)
        for name in ("cps", "diamonds"):
            yield f"intervals: {name}, 0.5, 5,000 rows", partial(self.intervals, name, 0.5, 5000, 40)
        for name in HELD_BACK:
            for quantile in (0.5, 0.9):
                yield f"held back: {name}, {quantile}", partial(self.intervals, name, quantile, 20_000, 30)
        for name in ("cps", "vietnam", "meps_raw"):
            for rows, quantile in ((15_000, 0.5), (15_000, 0.9), (3000, 0.5), (3000, 0.9)):
                if self.meps or name not in MEPS:
                    yield f"fit: {name}, {quantile}, {rows:,} rows", partial(self.gain, name, quantile, rows)
        for rows in (5000, 10_000, 20_000):
            yield f"paper: {rows:,} rows", partial(self.paper, rows)
        for design, (name, sites) in enumerate(study_designs.DESIGNS):
            yield f"design: {f'{sites} sites' if sites else name}", partial(self.design, design)
        for name, make in HARD.items():
            yield f"hard: {name}", partial(self.hard, make)
        if self.noise == "coordinator":
            yield "traffic: defaults", self.traffic
            yield "traffic: all intervals", partial(self.traffic, inference="all")

    def seeds(self, count: int) -> range:
        return range(max(round(count * self.effort), 2))

    def fit(self, x, y, seed: int, given: dict | None = None, **settings) -> PrivateQuantileRegressor:
        """With the sites' noise, rows that have no sites are dealt to three."""
        given = dict(given or {})
        if self.noise == "sites":
            settings["noise"] = "sites"
            given.setdefault("sites", given.get("persons", np.arange(len(y))) % 3)
        return PrivateQuantileRegressor(random_state=seed, **settings).fit(x, y, **given)

    def intervals(self, name: str, quantile: float, rows: int, studies: int) -> Figures:
        table = population(name, self.meps)
        targets = MEPS_TARGETS if name in MEPS else list(table.x.columns)
        truth = table.truth(quantile).loc[targets]
        found = [
            self.fit(*table.study(rows, seed), seed, quantile=quantile, inference=targets).conf_int().loc[targets]
            for seed in self.seeds(studies)
        ]
        return scored(found, truth["value"].to_numpy(), truth["deviation"].to_numpy() / rows**0.5)

    def gain(self, name: str, quantile: float, rows: int) -> Figures:
        table, shares, warned = population(name, self.meps), [], []
        for seed in self.seeds(20):
            with warnings.catch_warnings(record=True, action="always") as caught:
                fit = self.fit(*table.study(rows, seed), seed, quantile=quantile, max_nonzero=15)
            shares.append(table.share_of_gain(fit.predict(table.x), quantile))
            warned.append(bool(caught))
        silent = (np.array(shares) < -0.1) & ~np.array(warned)
        return {"gain": np.mean(shares), "warned": np.mean(warned), "silent": silent.mean()}

    def paper(self, rows: int) -> Figures:
        """Return the mean error at each epsilon on Model 1 with t(3) errors, in random units, over the paper's."""
        errors = []
        for seed in self.seeds(12):
            (x, y, truth), rng = paper_design(rows, seed=seed), np.random.default_rng([seed, rows])
            unit, offset = 10 ** rng.uniform(-3, 5, 500), rng.uniform(-2, 2, 500)
            given = ((x + offset) * unit).astype(np.float32)
            fits = [self.fit(given, y, seed, epsilon=epsilon, delta=1 / rows) for epsilon in EPSILONS]
            found = [np.r_[fit.intercept_ + fit.coef_ @ (unit * offset), fit.coef_ * unit] for fit in fits]
            errors.append(np.linalg.norm(found - truth, axis=1))
        ratios = np.mean(errors, axis=0) / PRINTED[1, "t3", rows, 500]
        return {f"eps {epsilon:g}": ratio for epsilon, ratio in zip(EPSILONS, ratios, strict=True)}

    def design(self, design: int) -> Figures:
        found, sites = [], study_designs.DESIGNS[design][1]
        for seed in self.seeds(24):
            x, y, given = study_designs.draw(design, seed)
            found.append(self.fit(x, y, seed, given, inference=range(5), site_effects=sites > 0).conf_int())
        return scored(found, study_designs.SLOPES, 0.01)

    def hard(self, make: Callable[..., hard_inputs.Case]) -> Figures:
        """Score the intervals, or for a case without them the slopes' mean relative error."""
        found, errors = [], []
        for seed in self.seeds(20):
            case = make(np.random.default_rng(seed))
            terms, truth = list(case.truth), np.array(list(case.truth.values()))
            fit = self.fit(case.x, case.y, seed, case.given, **{"inference": terms} | case.settings)
            if fit.inference:
                found.append(fit.conf_int().loc[terms])
            else:
                errors.append(abs(fit.coef_[[fit.terms_.index(term) for term in terms]] / truth - 1))
        return scored(found, truth, 0.01) if found else {"error": np.mean(errors)}

    def traffic(self, **settings) -> Figures:
        rounds, _, sent = traffic(**settings)
        return {"rounds": rounds, "MB": sent / 1e6}


def scored(tables: list, truth: np.ndarray, unit: np.ndarray | float) -> Figures:
    """Return the coverage, the worst term's misses, the share given, and the median standard error in `unit`s."""
    estimate, std_error = (np.array([table[name] for table in tables]) for name in ("estimate", "std_error"))
    given = np.isfinite(std_error)
    if not given.any():
        return {"given": 0.0}
    missed = given & (abs(estimate - truth) > 1.959964 * std_error)
    width = np.median((std_error / unit)[given])
    cover, z = 1 - missed.sum() / given.sum(), np.sqrt(np.mean(((estimate - truth) / std_error)[given] ** 2))
    return {"cover": cover, "worst": missed.mean(0).max(), "given": given.mean(), "width": width, "z": z}


def shown(figures: Figures) -> str:
    return ", ".join(f"{name} {value:.3g}" if value > 1 else f"{name} {value:.3f}" for name, value in figures.items())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--meps", type=Path, help="the MEPS extract; without it, those lines are left out")
    parser.add_argument("--noise", choices=("coordinator", "sites"), default="coordinator")
    parser.add_argument("--only", default="", help="a regular expression for the lines to run")
    parser.add_argument("--effort", type=float, default=2.0, help="multiplies the number of studies")
    parser.add_argument("--beside", type=Path, default=RELEASE)
    parser.add_argument("--save", type=Path)
    arguments = parser.parse_args()
    before = json.loads(arguments.beside.read_text()) if arguments.beside.exists() else {}
    card, figures, began = Scorecard(arguments.noise, arguments.meps, arguments.effort), {}, time.perf_counter()

    def rows() -> Iterator[list[str]]:
        for name, measure in card.lines():
            if re.search(arguments.only, name):
                figures[name] = {key: round(float(value), 4) for key, value in measure().items()}
                yield [name, shown(figures[name]), shown(before.get(name, {}))]

    print_table(["line", "now", arguments.beside.stem], rows())
    print(f"It took {time.perf_counter() - began:.0f} seconds.")
    if arguments.save:
        arguments.save.write_text(json.dumps(figures, indent=1) + "\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    main()
