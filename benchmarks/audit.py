"""An empirical privacy audit: how well can an observer tell two neighbouring data sets apart?

The auditor knows both data sets, and scores each run by the likelihood ratio of what it sees. With the
coordinator's noise, that is every release. With the sites' noise, it is each round's total less the words
of one site that helps the coordinator. A quarter of the runs choose a threshold. The others give a 95%
lower bound on epsilon, by Clopper and Pearson. Broken builds show that the audit can fail.
"""

import argparse
import math
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cache, partial
from unittest import mock

import numpy as np
from common import print_table
from scipy import special, stats

from dpqr_torch import statistics as s
from dpqr_torch.engine.coordinator import Coordinator
from dpqr_torch.privacy.accounting import rho_for
from dpqr_torch.privacy.asks import HardThreshold, Largest, Sum
from dpqr_torch.privacy.fixed_point import FixedPoint
from dpqr_torch.privacy.gate import CoordinatorGate, SitesGate
from dpqr_torch.privacy.ledger import Ledger
from dpqr_torch.privacy.noise import SecureNoise, SeededNoise
from dpqr_torch.privacy.site_noise import SiteNoise, variance_share
from dpqr_torch.settings import Settings
from dpqr_torch.simulation.designs import paper_design
from dpqr_torch.sites import Roster
from dpqr_torch.statistics import wire

EPSILON, DELTA = 1.0, 1e-4
RHO = rho_for(EPSILON, DELTA)
SITES = TARGET, HONEST, HELPER = "a", "b", "c"
SITE_SIZE = 1000
X, Y, _ = paper_design(len(SITES) * SITE_SIZE, 2, errors="normal", correlation=0)
SHIPPED, QUIET, UNCLIPPED, NO_PERSONS = "as shipped", "a tenth of the noise", "no clipping", "ignores persons"
WHOLE_FIT = "fit with inference"

NEIGHBOURS = {
    # The two units, each as its number of rows, their covariates and their response.
    "a row": [(1, [2.5, -2.5], -1e9), (1, [2.5, -2.5], 1e9)],
    "a row 1,000 deviations out": [(1, [1e3, -1e3], -1e9), (1, [1e3, -1e3], 1e9)],
    "a person with 1,000 rows": [(1, [2.5, -2.5], -1e9), (1000, [2.5, -2.5], 1e9)],
}


@dataclass(frozen=True)
class Worlds:
    """Two data sets, which differ in the first unit of the site `TARGET`. With `twins`, their two columns are equal."""

    neighbours: str
    twins: bool = False

    @property
    def unit(self):
        return "person" if any(count > 1 for count, *_ in NEIGHBOURS[self.neighbours]) else "row"

    def answer(self, queries, world, sites):
        return wire.answer(queries, rows_at(self, world, sites))


@cache
def rows_at(worlds, world, sites):
    count, covariates, response = NEIGHBOURS[worlds.neighbours][world]
    units = np.r_[np.zeros(count, int), 1 : len(Y)]
    x, y = X[units][:, [1, 1] if worlds.twins else [0, 1]], Y[units]
    x[:count], y[:count] = covariates, response
    names = np.array(SITES)[units // SITE_SIZE]
    own = np.isin(names, sites)
    rows = s.Rows(x[own], y[own], units[own] if worlds.unit == "person" else None)
    return rows.held_by(sites, np.searchsorted(sites, names[own]))


class Recorder:
    """Draws from `noise` at `factor` times the scale, and keeps what each sampler returned."""

    def __init__(self, noise, factor):
        self.noise, self.factor, self.outputs = noise, factor, []

    def __getattr__(self, sampler):
        def draw(*arguments):
            self.outputs.append(getattr(self.noise, sampler)(*arguments[:-1], arguments[-1] * self.factor))
            return self.outputs[-1]

        return draw


class Likelihood:
    """Stands in for the samplers, and adds up the log probability of outputs that were recorded."""

    def __init__(self, outputs):
        self.outputs, self.total = iter(outputs), 0.0

    def gaussian(self, values, scale):
        output = next(self.outputs)
        self.total -= np.sum((output - values) ** 2) / (2 * scale**2)
        return output

    def laplace(self, values, scale):
        output = next(self.outputs)
        self.total -= np.sum(abs(output - values)) / scale
        return output

    def top(self, scores, count, scale):
        output, logits = next(self.outputs), scores / scale
        for pick in output:
            self.total += logits[pick] - special.logsumexp(logits)
            logits[pick] = -np.inf
        return output


class CoordinatorAudit:
    """One run with the coordinator's noise in world number `truth`. `score` is the log likelihood ratio so far."""

    def __init__(self, gate, worlds, truth, factor, seed):
        self.gate, self.worlds, self.truth, self.factor, self.score = gate, worlds, truth, factor, 0.0
        self.noise = SecureNoise() if seed is None else SeededNoise(seed, truth)

    def round(self, asks, release):
        """Have `release` take the true total, and score the draws by putting each world through a spare gate."""
        queries, recorder = self.gate.queries(asks)[0], Recorder(self.noise, self.factor)
        totals = [self.worlds.answer(queries, world, SITES) for world in (0, 1)]
        self.gate._noise = lambda: recorder
        release(totals[self.truth])
        first, second = (self._log_chance(asks, wire.split(queries, total), recorder.outputs) for total in totals)
        self.score += second - first

    def _log_chance(self, asks, sums, outputs):
        spare, likelihood = CoordinatorGate(replace(self.gate.ledger, releases=[])), Likelihood(outputs)
        spare._noise = lambda: likelihood
        spare.release(asks, sums)
        return likelihood.total


class SitesAudit:
    """The same with the noise of three sites that share it, by the site's own code."""

    def __init__(self, gate, worlds, truth, factor, seed):
        self.gate, self.worlds, self.truth, self.seed, self.score = gate, worlds, truth, seed, 0.0
        self.share = factor**2 * variance_share(len(SITES), shares=True)

    def round(self, asks, release):
        queries, scales = self.gate.queries(asks)
        fixed = FixedPoint(len(SITES), SITE_SIZE, queries, scales)
        noise = SiteNoise(queries, scales, fixed, self.share)
        targets = [self.worlds.answer(queries, world, (TARGET,)) for world in (0, 1)]
        sums = {site: self.worlds.answer(queries, 0, (site,)) for site in (HONEST, HELPER)} | {
            TARGET: targets[self.truth]
        }
        words = {site: fixed.words(sums[site], self._draw(noise, site)) for site in SITES}
        total = fixed.total(list(words.values()))

        seen = total - fixed.total([words[HELPER]]) - sums[HONEST]
        first, second = (np.sum(((seen - target) / np.repeat(scales, fixed.sizes)) ** 2) / 2 for target in targets)
        self.score += first - second
        release(total)

    def _draw(self, noise, site):
        if self.seed is None:
            return noise.secure()
        return noise.seeded(2 * self.seed + self.truth, self.gate.round, site, 0)


AUDITS = {"coordinator": CoordinatorAudit, "sites": SitesAudit}


def whole_fit(noise, worlds, factor, truth, seed):
    """Run the protocol, with seeded noise of the same law."""
    roster = Roster(dict.fromkeys(SITES, SITE_SIZE), ("x", "z"), worlds.unit)
    run = Coordinator(Settings(epsilon=EPSILON, delta=DELTA, inference="all", noise=noise), roster)
    audit = AUDITS[noise](run.gate, worlds, truth, factor, seed)
    while run.result is None:
        audit.round([ask for ask in run._asks if ask], run.receive_total)
    return audit.score


def mechanisms():
    """Return a use of each mechanism in which the replaced unit matters most."""
    both, zeros, ones = np.arange(2), np.zeros(2), np.ones(2)
    fit = s.Predictor(both, zeros, ones, np.zeros(3))
    gradient = s.Gradient(fit, s.Weighting(s.Whitened(np.eye(3)), 2.0), 0.5)
    splits = s.BestSplits(s.SplitCounts(fit, zeros, centres=True), both, 0.5, 0.0, len(Y))
    pseudo = s.PseudoGradient(fit, fit, zeros, ones, 0.5, "gaussian", 1.0, 0.5)
    return {
        "Gaussian sum": Sum(gradient, 1.0, ""),
        "noisy top-k": Largest(splits, 1, 1.0, ""),
        # Its values alone, because the noisy sizes behind its picks are not released.
        "NoisyHT": HardThreshold(pseudo, np.zeros(3), np.arange(3), both[:0], 0, 1.0, ""),
    }


MECHANISMS = mechanisms()


def one_release(ask, noise, worlds, factor, truth, _):
    """Spend the whole budget on one mechanism, with OpenDP's samplers."""
    ledger = Ledger(EPSILON, DELTA, RHO, secure=True, noise=noise)
    gate = SitesGate(ledger, len(SITES) / (len(SITES) - 1)) if noise == "sites" else CoordinatorGate(ledger)
    audit = AUDITS[noise](gate, worlds, truth, factor, None)
    audit.round([ask], lambda total: gate.release([ask], wire.split([ask.statistic], total)))
    return audit.score


def built(build):
    """Return a context in which the statistics have this build's fault, if they have one."""
    if build == UNCLIPPED:
        return mock.patch.object(s.Weighting, "weights", lambda _, block, predictor: np.ones(len(block)))
    if build == NO_PERSONS:
        return mock.patch.object(s.Counting, "shares", lambda _, block: np.ones(len(block)))
    return nullcontext()


def lower_bound(scores, threshold):
    """`scores` has a row for each world."""
    false, hits = (stats.binomtest(int(np.sum(each > threshold)), len(each)).proportion_ci(0.95) for each in scores)
    return math.log(max((hits.low - DELTA) / false.high, 1))


def audit(noise, subject, neighbours, build, runs):
    if subject == WHOLE_FIT:
        run, worlds = whole_fit, Worlds(neighbours)
    else:  # so that the unit alone decides which is picked
        run, worlds = partial(one_release, MECHANISMS[subject]), Worlds(neighbours, twins=True)
    factor = 0.1 if build == QUIET else 1.0
    with built(build):
        scores = np.array([[run(noise, worlds, factor, truth, seed) for seed in range(runs)] for truth in (0, 1)])
    choosing, testing = np.split(scores, [runs // 4], axis=1)
    ordered = np.sort(choosing, axis=None)
    between = np.quantile((ordered[1:] + ordered[:-1]) / 2, np.linspace(0.1, 0.9, 33), method="nearest")
    return lower_bound(testing, max(between, key=partial(lower_bound, choosing)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=50, help="in each world, of the smallest audits")
    runs, (row, far_row, person) = parser.parse_args().runs, NEIGHBOURS
    plan = [
        *(("coordinator", name, row, build, 40 * runs) for name in MECHANISMS for build in (SHIPPED, QUIET)),
        *(("coordinator", WHOLE_FIT, row, build, 5 * runs) for build in (SHIPPED, QUIET)),
        *(("coordinator", WHOLE_FIT, far_row, build, runs) for build in (SHIPPED, UNCLIPPED)),
        *(("coordinator", WHOLE_FIT, person, build, runs) for build in (SHIPPED, NO_PERSONS)),
        *(("sites", "Gaussian sum", row, build, 80 * runs) for build in (SHIPPED, QUIET)),
        *(("sites", WHOLE_FIT, row, build, 5 * runs) for build in (SHIPPED, QUIET)),
    ]
    bounds = [audit(*case) for case in plan]
    header = ["noise", "audited", "replaced", "build", "runs a world", f"lower bound on epsilon (claim: {EPSILON:g})"]
    print_table(header, [[*case, f"{bound:.2f}"] for case, bound in zip(plan, bounds, strict=True)])
    if any((bound > EPSILON) == (SHIPPED in case) for case, bound in zip(plan, bounds, strict=True)):
        raise SystemExit("The audit failed: it refuted the claim, or missed a broken build.")


if __name__ == "__main__":
    main()
