"""The debiased estimates (Algorithm 4): nearly unclipped Newton steps in the span of the targets' directions.

The score, its variance and the curvature are released afresh along those directions, which takes
far less noise than the whole matrix did. A cheap step approaches the solution, so that the last one
is short, and an error in the curvature costs little.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dpqr_torch.privacy.gate import Noisy
from dpqr_torch.protocol import budget
from dpqr_torch.protocol.fit.curvature import Moments
from dpqr_torch.protocol.fit.newton import hessian_cap
from dpqr_torch.protocol.fit.working import MOST_CENTRING, WorkingFit
from dpqr_torch.protocol.inference import estimates
from dpqr_torch.protocol.inference.directions import Precision, basis_for
from dpqr_torch.protocol.inference.estimates import Estimates
from dpqr_torch.protocol.inference.gauge import Curvature, Gauge
from dpqr_torch.protocol.inference.reach import Frame, Tails, best_frame, measure_reach
from dpqr_torch.protocol.inference.variance import Allowances, Omitted
from dpqr_torch.protocol.scaling.scales import Tail
from dpqr_torch.protocol.study import Purse, Rounds, Study, together
from dpqr_torch.statistics import Gradient, Gradients, Path, ScoreMoments
from dpqr_torch.statistics.rows import Flags, Floats, Indices
from dpqr_torch.statistics.terms import score_bound

_FREE_NOISE = 0.45  # the radius is at least the one whose noise is this share of the other errors: a tenth more width
_VARIANCE_NOISE = 0.1  # on a whitened entry of the score's variance, up to which its limit is raised
_VARIANCE_DOUBT = 0.2  # how far, along a row, that variance may be from the Gram matrix's shape
_MISSED = 0.3  # of a score, and of the typical one, that a step leaves because its curvature is off
_LEANING = 0.1  # the share of a direction's square from which a target leans on a column
_TANGLED = 10  # the variance inflation from which a faint curvature is put down to the other columns
_SATURATED = 1.5  # the bend from which a rare coordinate's rows may all lie on one side of the fit
_RELIANCE = 0.2  # the share of a target's noise that such coordinates may bring
_MOST_CLIPPING = 2.0  # times the rest of the variance: an interval that clipping widens by more is withheld


@dataclass(frozen=True)
class Approach:
    """Where the first step ended, the curvature that it found, and the variance `left` in each score."""

    fit: WorkingFit
    curvature: Curvature
    left: Floats


@dataclass(frozen=True)
class Correction:
    """Corrects the fit's value of each row of `targets`, which are at `positions` among all targets.

    `tails` holds the `Tail` of each of the fit's columns.
    """

    study: Study
    fit: WorkingFit
    quantile: float
    precision: Precision
    targets: Floats
    positions: Indices
    tails: Indices
    kernel: str
    names: Sequence[str]

    @property
    def _allowances(self) -> Allowances:
        return Allowances(self.study, self.fit, self.quantile, self.precision.hessian)

    @property
    def _slope(self) -> float:
        """How fast the sum of scores changes along a whitened direction, if the density is even."""
        return self.study.mass * self.fit.density

    def frame(self, share: float, for_score: float) -> Rounds[Frame]:
        """Find the coordinates of the last releases, and how to clip them."""
        study, gram, hessian = self.study, self.fit.gram, self.precision.hessian.matrix
        noise = 2 * score_bound(self.quantile) * study.mass / study.resolution(for_score)  # at radius 1
        directions = self.targets @ self.precision.inverse / self._slope
        lengths = np.sum(directions @ gram * directions, axis=1)
        rest = self._allowances.score_variance * lengths + self._allowances.leak(directions, len(directions))
        free = min(_FREE_NOISE * math.sqrt(np.median(rest / lengths)) / noise, 1e4)
        # The rows near the fit have another centre than all rows have, which adds a constant to each true direction.
        # The steps so far have clipped a long tail, so a column with one is corrected too, if a target leans on it.
        leaning = np.max(directions**2 / np.sum(directions**2, axis=1, keepdims=True), axis=0)
        long = np.r_[False, self.tails == Tail.LONG] & (leaning > _LEANING)
        directions = np.r_[directions, np.eye(len(gram))[:1], self.precision.inverse[long]]
        usual = 2 * max(free, math.sqrt(min(len(directions), len(gram))) + 1)
        basis = basis_for(directions, self.fit.moments.weighting(usual / math.sqrt(len(gram))).whitener)
        bulk = math.sqrt(np.trace(basis @ gram @ basis.T))
        tails = Tails.along(basis, self.tails)
        far_rows = yield from measure_reach(study, self.fit.predictor, basis, tails, max(bulk, free / 4), share)
        loadings = np.linalg.solve(self._slope * basis @ hessian @ basis.T, basis @ self.targets.T).T
        pull = tails.coherence * math.sqrt(self.quantile * (1 - self.quantile))
        return best_frame(basis, far_rows, bulk, max(free, 1.2 * bulk + 1), pull, noise, loadings, rest)

    def approach(self, frame: Frame, share: float) -> Rounds[Approach]:
        fit, purse = self.fit, Purse(share)
        gauging = self._gauge(frame).measure(fit, purse.part(budget.APPROACH_CURVATURE))
        curvature, released = yield from together(gauging, self._score(frame, fit, purse.empty()))
        score, noise = released.value * frame.factors, (released.sd * frame.factors) ** 2
        taken = score * (1 - noise / np.maximum(score**2, noise + self._allowances.astray))  # less of what is noise
        step = frame.basis.T @ np.linalg.solve(curvature.matrix, taken)
        trusted = min(1.0, estimates.LONGEST_STEP / max(self._allowances.bend(fit.length(step)), 1e-300))
        left = noise + _MISSED**2 * (score**2 + np.mean(score**2)) + (score - trusted * taken) ** 2
        return Approach(fit.moved(trusted * step), curvature, left)

    def run(self, frame: Frame, near: Approach, omitted: Omitted, share: float) -> Rounds[tuple[WorkingFit, Estimates]]:
        """Return the corrected fit and the estimates."""
        study, fit, basis, purse = self.study, near.fit, frame.basis, Purse(share)
        measured, sampling, released = yield from together(
            self._gauge(frame).measure(fit, purse.part(budget.CURVATURE), near.curvature),
            self._sampling(frame, fit, purse.part(budget.VARIANCE)),
            self._score(frame, fit, purse.empty()),
        )
        score, noise = released.value * frame.factors, (released.sd * frame.factors) ** 2
        gain = (near.left + score**2 / 4 + 1e-300) / (near.left + score**2 / 4 + noise + 1e-300)
        score, noise = gain * score, gain * noise  # pooled with the first step, which says that the score is 0

        curvature, gram = measured.matrix, basis @ fit.gram @ basis.T
        inverse = basis.T @ np.linalg.inv(curvature)
        corrected, loadings = fit.moved(inverse @ score), measured.shortfall[:, None] * self.targets @ inverse
        directions, allow = loadings @ basis, self._allowances
        shaky, for_curvature_error = allow.curvature(loadings, curvature, measured.doubt, score)
        # The step moves all rows by its length, and the few that carry a rare coordinate by much more.
        carried = frame.far_rows.carrying(study.mass * np.diag(gram), frame.bulk)
        bend = allow.bend(fit.length(inverse @ score))
        rare_bends = allow.bend(abs(carried * np.linalg.solve(curvature, score)))
        bending = allow.bending(loadings, score, bend, rare_bends)
        parts = (loadings * frame.factors) ** 2
        too_far = (bend > estimates.LONGEST_STEP) | (parts @ (rare_bends > _SATURATED) > _RELIANCE * parts.sum(1))
        centring, for_sites = allow.sites(directions, self.targets)
        leak = allow.leak(directions, len(basis)) * Tails.along(directions, self.tails).severity
        omission = allow.omission(directions, omitted)
        found = Estimates(
            self.positions,
            self.targets @ corrected.predictor.coefficients,
            loadings * (1 + 1.5 * shaky**2)[:, None],
            sampling,
            noise,
            for_curvature_error + bending + leak + omission + for_sites,
            released.value / study.units,
        )
        clipping = loadings**2 @ frame.clipping**2
        clipped = clipping > _MOST_CLIPPING * found.std_error**2
        reasons = self._reasons(
            frame, loadings, measured.hollow | (shaky > estimates.SHAKY), too_far, centring, clipped
        )
        unmended = np.eye(len(fit.gram)) - self._slope * inverse @ basis @ self.precision.hessian.matrix
        error = (inverse * noise) @ inverse.T + unmended @ fit.error @ unmended.T
        kept = replace(corrected, error=error) if bend <= estimates.LONGEST_STEP else fit
        return kept, replace(found, allowance=found.allowance + clipping, reasons=reasons)

    def _gauge(self, frame: Frame) -> Gauge:
        return Gauge(self.study, frame, self.targets, self.precision.hessian, self.quantile, self.kernel)

    def _score(self, frame: Frame, fit: WorkingFit, share: float) -> Rounds[Noisy]:
        gradients = Gradients(Path.at(fit.predictor, self.quantile), frame.for_score)
        yield [gradients]
        return self.study.gate.gaussian(Gradient(gradients), share, f"debiasing score at quantile {self.quantile:g}")

    def _sampling(self, frame: Frame, fit: WorkingFit, share: float) -> Rounds[Floats]:
        """Return the score's sampling covariance, with what the release's limit cut off put back."""
        study, gram = self.study, frame.basis @ fit.gram @ frame.basis.T
        size, bound = len(gram), score_bound(self.quantile)
        cap = max(_VARIANCE_NOISE * study.resolution(share), 2 * hessian_cap(np.trace(gram)) / study.evenness)
        limit = min(math.sqrt(cap * bound * (1 - bound) / study.evenness), bound * frame.for_matrices.radius)
        moments = ScoreMoments(fit.predictor, frame.for_matrices, self.quantile, limit)
        yield [moments]
        released = study.symmetric(moments, share, "variance of the debiasing score")
        prior = Moments(gram, _VARIANCE_DOUBT**2 * (1 / size + np.eye(size)), np.zeros(size))
        whitened, _, unit = prior.pooled(released, np.eye(size), self._allowances.score_variance)
        cut = frame.far_rows.squares(limit / bound, frame.radius * frame.factors) * bound * (1 - bound)
        return unit * prior.colour @ whitened @ prior.colour.T + np.diag(cut / self.study.evenness)

    def _reasons(
        self, frame: Frame, loadings: Floats, faint: Flags, too_far: Flags, centring: Floats, clipped: Flags
    ) -> dict[int, str]:
        """Return why some estimates cannot be used. The first reason that applies is the cause of the others."""
        fit = self.fit
        units = self.targets / np.linalg.norm(self.targets, axis=1, keepdims=True)
        inflation = np.sum(units @ np.linalg.inv(fit.gram) * units, axis=1)
        reasons = {}
        for at, position in enumerate(self.positions.tolist()):
            if centring[at] > MOST_CENTRING or self.targets[at, ~fit.varies_within_sites].any():
                reasons[position] = estimates.WITHIN_SITES
            elif faint[at] and inflation[at] > _TANGLED:
                reasons[position] = estimates.TANGLED
            elif clipped[at] and len(fit.gram) > 1:
                along = frame.basis[np.argmax(abs(loadings[at]) * frame.clipping)]
                column = fit.predictor.columns[np.argmax(abs(along[1:]) * fit.moments.reach[1:])]
                reasons[position] = estimates.FAR_ROWS.format(self.names[column])
            elif faint[at]:
                reasons[position] = estimates.TOO_LITTLE
            elif too_far[at]:
                reasons[position] = estimates.TOO_FAR
        return reasons
