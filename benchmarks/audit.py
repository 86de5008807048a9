"""An empirical privacy audit: how well can released values tell two neighbouring data sets apart?

The auditor knows both data sets and scores each run by the likelihood ratio of its releases. Half
of the runs choose a threshold. The other half give a 95% lower bound on epsilon, by Clopper and
Pearson. Two broken builds show that the audit can fail.
"""

import argparse
import contextlib
import math
from unittest import mock

import numpy as np
from common import print_table, resumable
from scipy import special, stats

from dpqr_torch import statistics as s
from dpqr_torch.engine.coordinator import Coordinator
from dpqr_torch.privacy.accounting import rho_for
from dpqr_torch.privacy.gate import Gate
from dpqr_torch.privacy.ledger import Ledger
from dpqr_torch.privacy.noise import SecureNoise
from dpqr_torch.settings import Settings
from dpqr_torch.simulation.designs import paper_design
from dpqr_torch.sites import Roster
from dpqr_torch.statistics import wire

EPSILON, DELTA = 1.0, 1e-4
X, Y, _ = paper_design(2500, 8, errors="normal")
BATCH = 25


class Recorder:
    """Draws the real noise, times `factor`, and keeps what each sampler returned."""

    def __init__(self, factor):
        self.noise, self.factor, self.outputs = SecureNoise(), factor, []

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
        output = next(self.outputs)
        for row, picks in zip(scores / scale, output, strict=True):
            for pick in picks:
                self.total += row[pick] - special.logsumexp(row)
                row[pick] = -np.inf
        return output


class Auditor:
    """Runs a gate on one of two `worlds`, and scores its releases under both."""

    def __init__(self, gate, worlds, truth, factor):
        self.gate, self.worlds, self.truth, self.factor, self.score = gate, worlds, truth, factor, 0.0
        gate._draw = self.draw

    def ask(self, queries):
        answers = [wire.answer(queries, rows) for rows in self.worlds]
        self.sums = [wire.split(queries, answer) for answer in answers]
        return answers[self.truth]

    def draw(self, statistic, mechanism):
        recorder = Recorder(self.factor)
        value = mechanism(recorder, self.sums[self.truth][statistic])
        for sign, sums in zip((-1, 1), self.sums, strict=True):
            likelihood = Likelihood(recorder.outputs)
            mechanism(likelihood, sums[statistic])
            self.score += sign * likelihood.total
        return value


def neighbours(subject, size):
    """One row lies `size` deviations out in every column, with an enormous response.

    For one mechanism the response changes sign. For the whole fit the covariates do, which moves more of its releases.
    """
    if subject == "fit":
        return [s.Rows(np.r_[X, np.full((1, 8), side * size)], np.r_[Y, 1e9]) for side in (-1, 1)]
    return [s.Rows(np.r_[X, size * (-1.0) ** np.arange(8)[None]], np.r_[Y, side]) for side in (-1e9, 1e9)]


def whole_fit(worlds, truth, factor):
    settings = Settings(epsilon=EPSILON, delta=DELTA, inference=(0, 7))
    run = Coordinator(settings, Roster({"all": len(worlds[0])}, tuple("abcdefgh")))
    auditor = Auditor(run.gate, worlds, truth, factor)
    while run.result is None:
        run.receive_total(auditor.ask(run.queries))
    return auditor.score


def one_release(name, worlds, truth, factor):
    """Spend the whole budget on one mechanism, at a point where the changed row matters most."""
    fit, everything, zeros = s.Predictor(np.arange(8), np.zeros(8), np.ones(8), np.zeros(9)), np.arange(8), np.zeros(8)
    gate = Gate(Ledger(EPSILON, DELTA, rho_for(EPSILON, DELTA), secure=True))
    auditor = Auditor(gate, worlds, truth, factor)
    statistic = {
        "gaussian": s.Gradient(fit, s.Weighting(np.eye(9), 2.0, 1e9), 0.5),
        "crossing": s.ResidualRanks(fit, 0.5, np.sort(Y)[1190:1310]),
    }.get(name, s.SelectionScores(fit, s.Contrasts(zeros, zeros + 1, everything[:0]), 0.5))
    auditor.ask([statistic])
    if name == "largest":  # a tie that the row breaks one way or the other
        middle = (auditor.sums[0][statistic] + auditor.sums[1][statistic]) / 2
        gate.largest(statistic, 1, 1.0, name, among=everything, centre=middle - 100, handicap=zeros)
    elif name == "peel":  # of its values alone, because the noisy sizes behind its picks are not released
        gate.peel(statistic, 0, 1.0, name, centre=zeros, always=everything, among=everything[:0])
    else:
        getattr(gate, name)(statistic, 1.0, name)
    return auditor.score


def unclipped(self, block, design):
    return design @ self.whitener.T, np.ones(len(design))


def batch(subject, build, size, index):
    worlds, factor = neighbours(subject, size), 0.1 if build == "a tenth of the noise" else 1.0
    broken = mock.patch.object(s.Weighting, "_weigh", unclipped) if build == "no clipping" else contextlib.nullcontext()
    with broken:
        return [
            {
                "truth": truth,
                "score": whole_fit(worlds, truth, factor)
                if subject == "fit"
                else one_release(subject, worlds, truth, factor),
            }
            for truth in (0, 1) * BATCH
        ]


def lower_bound(absent, present, threshold):
    hits, false = np.sum(present > threshold), np.sum(absent > threshold)
    least_hit_rate = stats.binomtest(int(hits), len(present)).proportion_ci(0.95).low
    most_false_rate = stats.binomtest(int(false), len(absent)).proportion_ci(0.95).high
    return math.log(max((least_hit_rate - DELTA) / most_false_rate, 1))


def audit(subject, build, size, runs):
    records = resumable("audit", [(subject, build, size, index) for index in range(runs // BATCH)], batch)
    absent, present = (records[records["truth"] == truth]["score"].to_numpy() for truth in (0, 1))
    candidates = np.quantile(np.r_[absent[::2], present[::2]], np.linspace(0.3, 0.95, 27))
    threshold = max(candidates, key=lambda value: lower_bound(absent[::2], present[::2], value))
    return lower_bound(absent[1::2], present[1::2], threshold)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200, help="of the whole fit, in each world")
    runs = parser.parse_args().runs
    plan = [
        *(
            (name, build, 2.0, (10 if name == "crossing" else 2) * runs)
            for name in ("gaussian", "crossing", "largest", "peel")
            for build in ("as shipped", "a tenth of the noise")
        ),
        ("fit", "as shipped", 1.6, runs),
        ("fit", "as shipped", 1000.0, runs // 4),
        ("fit", "a tenth of the noise", 1.6, 3 * runs),
        ("fit", "no clipping", 1000.0, runs // 4),
    ]
    bounds = [audit(*case) for case in plan]
    header = ["audited", "build", "row's distance", "runs a world", f"lower bound on epsilon (claim: {EPSILON:g})"]
    print_table(
        header, [[*case[:2], f"{case[2]:g}", case[3], f"{bound:.2f}"] for case, bound in zip(plan, bounds, strict=True)]
    )
    if any((bound > EPSILON) == (case[1] == "as shipped") for case, bound in zip(plan, bounds, strict=True)):
        raise SystemExit("The audit failed: it refuted the claim, or missed a broken build.")


if __name__ == "__main__":
    main()
