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
from dpqr_torch.protocol.inference.directions import Kernel, Precision, basis_for
from dpqr_torch.protocol.inference.estimates import Estimates
from dpqr_torch.protocol.inference.reach import Frame, Tails, best_frame, measure_reach
from dpqr_torch.protocol.inference.variance import WINDOW_BIAS, Allowances, Omitted
from dpqr_torch.protocol.study import Purse, Rounds, Study
from dpqr_torch.statistics import Gradient, Gradients, Path, ScoreMoments
from dpqr_torch.statistics.rows import Flags, Floats, Indices
from dpqr_torch.statistics.terms import score_bound

_FREE_NOISE = 0.45  # the radius is at least the one whose noise is this share of the other errors: a tenth more width
_VARIANCE_NOISE = 0.1  # on a whitened entry of the score's variance, up to which its limit is raised
_VARIANCE_DOUBT = 0.2  # how far, along a row, that variance may be from the Gram matrix's shape
_MISSED = 0.3  # of a score, and of the typical one, that a step leaves because its curvature is off
_HOLLOW = 0.25  # of the expected curvature: a direction with less is one in which the rows hardly vary
_RESOLVED = 2.8  # noise deviations that the curvature must show, since the Gram matrix can overstate it fivefold
_TANGLED = 10  # the variance inflation from which that is put down to the other columns
_SATURATED = 1.5  # the bend from which a rare coordinate's rows may all lie on one side of the fit
_RELIANCE = 0.2  # the share of a target's noise that such coordinates may bring
_MOST_CLIPPING = 2.0  # times the rest of the variance: an interval that clipping widens by more is withheld


@dataclass(frozen=True)
class Approach:
    """Where the first step ended, the `curvature` that it found from `slope`, and the variance `left` in each score."""

    fit: WorkingFit
    slope: Noisy
    curvature: Moments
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
        directions = np.r_[directions, np.eye(len(gram))[:1]]
        usual = 2 * max(free, math.sqrt(min(len(directions), len(gram))) + 1)
        basis = basis_for(directions, self.fit.moments.weighting(usual / math.sqrt(len(gram))).whitener)
        bulk = math.sqrt(np.trace(basis @ gram @ basis.T))
        tails = Tails.along(basis, self.tails)
        far_rows = yield from measure_reach(study, self.fit.predictor, basis, tails, max(bulk, free / 4), share)
        loadings = np.linalg.solve(self._slope * basis @ hessian @ basis.T, basis @ self.targets.T).T
        pull = tails.coherence * math.sqrt(self.quantile * (1 - self.quantile))
        return best_frame(basis, far_rows, bulk, max(free, 1.2 * bulk + 1), pull, noise, loadings, rest)

    def approach(self, frame: Frame, share: float) -> Rounds[Approach]:
        study, fit, tau, purse = self.study, self.fit, self.quantile, Purse(share)
        for_curvature, gram = purse.part(budget.APPROACH_CURVATURE), frame.basis @ fit.gram @ frame.basis.T
        kernel = Kernel.of(self.kernel, study, fit, tau, float(np.trace(gram)), for_curvature)
        gradients = Gradients(Path.at(fit.predictor, tau), frame.for_score)
        hessian = kernel.hessian(fit.predictor, frame.for_matrices)
        yield [gradients, hessian]
        slope = study.symmetric(hessian, for_curvature, "curvature along the targets")
        released = study.gate.gaussian(Gradient(gradients), purse.empty(), f"debiasing score at quantile {tau:g}")
        score, noise = released.value * frame.factors, (released.sd * frame.factors) ** 2

        curvature, doubt = self._curvature(frame, self._expected_curvature(frame), kernel, slope)
        taken = score * (1 - noise / np.maximum(score**2, noise + self._allowances.astray))  # less of what is noise
        step = frame.basis.T @ np.linalg.solve(curvature, taken)
        trusted = min(1.0, estimates.LONGEST_STEP / max(self._allowances.bend(fit.length(step)), 1e-300))
        left = noise + _MISSED**2 * (score**2 + np.mean(score**2)) + (score - trusted * taken) ** 2
        found = Moments(curvature / self._slope, doubt + WINDOW_BIAS**2 * np.eye(len(doubt)), np.zeros(len(doubt)))
        return Approach(fit.moved(trusted * step), slope, found, left)

    def run(self, frame: Frame, near: Approach, omitted: Omitted, share: float) -> Rounds[tuple[WorkingFit, Estimates]]:
        """Return the corrected fit and the estimates."""
        study, fit, tau, basis, purse = self.study, near.fit, self.quantile, frame.basis, Purse(share)
        for_curvature, for_variance = purse.part(budget.CURVATURE), purse.part(budget.VARIANCE)
        gram = basis @ fit.gram @ basis.T
        kernel = Kernel.of(self.kernel, study, fit, tau, float(np.trace(gram)), for_curvature)
        cap = max(_VARIANCE_NOISE * study.resolution(for_variance), 2 * hessian_cap(np.trace(gram)) / study.evenness)
        limit = min(math.sqrt(cap * tau * (1 - tau) / study.evenness), score_bound(tau) * frame.for_matrices.radius)
        gradients = Gradients(Path.at(fit.predictor, tau), frame.for_score)
        hessian = kernel.hessian(fit.predictor, frame.for_matrices)
        moments = ScoreMoments(fit.predictor, frame.for_matrices, tau, limit)
        yield [gradients, hessian, moments]
        slope = study.symmetric(hessian, for_curvature, "curvature along the targets")
        spread = study.symmetric(moments, for_variance, "variance of the debiasing score")
        released = study.gate.gaussian(Gradient(gradients), purse.empty(), f"debiasing score at quantile {tau:g}")
        score, noise = released.value * frame.factors, (released.sd * frame.factors) ** 2
        gain = (near.left + score**2 / 4 + 1e-300) / (near.left + score**2 / 4 + noise + 1e-300)
        score, noise = gain * score, gain * noise  # pooled with the first step, which says that the score is 0

        curvature, doubt = self._curvature(frame, near.curvature, kernel, slope)
        inverse = basis.T @ np.linalg.inv(curvature)
        corrected, loadings = fit.moved(inverse @ score), self.targets @ inverse
        directions, allow = loadings @ basis, self._allowances
        shaky, for_curvature_error = allow.curvature(loadings, curvature, doubt, score)
        # The step moves all rows by its length, and the few that carry a rare coordinate by much more.
        carried = frame.far_rows.carrying(study.mass * np.diag(gram), frame.bulk)
        bend = allow.bend(fit.length(inverse @ score))
        rare_bends = allow.bend(abs(carried * np.linalg.solve(curvature, score)))
        bending = allow.bending(loadings, score, bend, rare_bends)
        parts = (loadings * frame.factors) ** 2
        too_far = (bend > estimates.LONGEST_STEP) | (parts @ (rare_bends > _SATURATED) > _RELIANCE * parts.sum(1))
        centring, for_sites = allow.sites(directions, self.targets)
        leak, omission = allow.leak(directions, len(basis)), allow.omission(directions, omitted)
        found = Estimates(
            self.positions,
            self.targets @ corrected.predictor.coefficients,
            loadings * (1 + 1.5 * shaky**2)[:, None],
            self._sampling(frame, gram, limit, spread),
            noise,
            for_curvature_error + bending + leak + omission + for_sites,
            released.value / study.units,
        )
        clipping = loadings**2 @ frame.clipping**2
        clipped = clipping > _MOST_CLIPPING * found.std_error**2
        reasons = self._reasons(frame, loadings, _averaged(near.slope, slope), shaky, too_far, centring, clipped)
        unmended = np.eye(len(fit.gram)) - self._slope * inverse @ basis @ self.precision.hessian.matrix
        error = (inverse * noise) @ inverse.T + unmended @ fit.error @ unmended.T
        kept = replace(corrected, error=error) if bend <= estimates.LONGEST_STEP else fit
        return kept, replace(found, allowance=found.allowance + clipping, reasons=reasons)

    def _expected_curvature(self, frame: Frame) -> Moments:
        """Return what the Hessian says of the curvature along the frame. Its `reach` is the far rows' share."""
        study, hessian = self.study, self.precision.hessian
        mix = frame.basis @ hessian.colour
        guess = mix @ mix.T
        colour = np.linalg.cholesky(guess)
        parts = np.linalg.solve(colour, mix) ** 2
        # Far rows had less weight in the guess than they have here.
        far = frame.far_rows.squares(math.sqrt(hessian_cap(np.trace(guess))), frame.radius * frame.factors)
        far /= study.mass * np.diag(guess)
        return Moments(guess, parts @ hessian.doubt @ parts.T + np.diag(WINDOW_BIAS**2 + far**2), far)

    def _curvature(self, frame: Frame, prior: Moments, kernel: Kernel, released: Noisy) -> tuple[Floats, Floats]:
        """Return the curvature along the frame, and the variance left in each of its whitened entries."""
        study, colour, far = self.study, prior.colour, self._expected_curvature(frame).reach
        whitened, doubt, unit = prior.pooled(released, np.eye(len(colour)), self._slope)
        chance = (1 + np.diag(2 + far * min(kernel.cap, frame.radius**2))) / (study.size * kernel.mass)
        stretch = np.linalg.inv(np.linalg.cholesky(whitened)) ** 2
        return unit * colour @ whitened @ colour.T, stretch @ (doubt + chance) @ stretch.T

    def _sampling(self, frame: Frame, gram: Floats, limit: float, released: Noisy) -> Floats:
        """Return the score's sampling covariance, with what the release's `limit` cut off put back."""
        size, bound = len(gram), score_bound(self.quantile)
        prior = Moments(gram, _VARIANCE_DOUBT**2 * (1 / size + np.eye(size)), np.zeros(size))
        whitened, _, unit = prior.pooled(released, np.eye(size), self._allowances.score_variance)
        cut = frame.far_rows.squares(limit / bound, frame.radius * frame.factors) * bound * (1 - bound)
        return unit * prior.colour @ whitened @ prior.colour.T + np.diag(cut / self.study.evenness)

    def _reasons(
        self,
        frame: Frame,
        loadings: Floats,
        slope: Noisy,
        shaky: Floats,
        too_far: Flags,
        centring: Floats,
        clipped: Flags,
    ) -> dict[int, str]:
        """Return why some estimates cannot be used. The first reason that applies is the cause of the others."""
        fit, directions = self.fit, loadings @ frame.basis
        measured = np.sum(loadings @ slope.value * loadings, axis=1)
        noise = 2**0.5 * slope.sd * np.sum(loadings**2, axis=1)
        expected = self._slope * np.sum(directions @ self.precision.hessian.matrix * directions, axis=1)
        hollow = measured < np.maximum(_HOLLOW * expected, _RESOLVED * noise)
        units = self.targets / np.linalg.norm(self.targets, axis=1, keepdims=True)
        inflation = np.sum(units @ np.linalg.inv(fit.gram) * units, axis=1)
        reasons = {}
        for at, position in enumerate(self.positions.tolist()):
            if centring[at] > MOST_CENTRING or self.targets[at, ~fit.varies_within_sites].any():
                reasons[position] = estimates.WITHIN_SITES
            elif (hollow[at] or shaky[at] > estimates.SHAKY) and inflation[at] > _TANGLED:
                reasons[position] = estimates.TANGLED
            elif clipped[at] and len(fit.gram) > 1:
                along = frame.basis[np.argmax(abs(loadings[at]) * frame.clipping)]
                column = fit.predictor.columns[np.argmax(abs(along[1:]) * fit.moments.reach[1:])]
                reasons[position] = estimates.FAR_ROWS.format(self.names[column])
            elif hollow[at] or shaky[at] > estimates.SHAKY:
                reasons[position] = estimates.TOO_LITTLE
            elif too_far[at]:
                reasons[position] = estimates.TOO_FAR
        return reasons


def _averaged(first: Noisy, second: Noisy) -> Noisy:
    gain = (first.sd**2 + 1e-300) / (first.sd**2 + second.sd**2 + 2e-300)
    return Noisy(first.value + gain * (second.value - first.value), second.sd * math.sqrt(gain))
