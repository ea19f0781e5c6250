"""Remove the spikes of low-noise predictors before any estimator sees them, and put them back into its diagnostics."""

from dataclasses import dataclass, replace

import numpy as np

from cellreg.engine.diagnostics import cases
from cellreg.engine.diagnostics.builder import Inspection, cutoff
from cellreg.engine.estimate import Cleaned, Cleaner
from cellreg.engine.numerics.arrays import Flags, Floats, ratio, subsample, zero_missing
from cellreg.engine.numerics.conditional import FAR_ALONE
from cellreg.engine.numerics.ridge import PENALTIES
from cellreg.engine.numerics.standardise import positive_scale
from cellreg.engine.numerics.univariate import median
from cellreg.engine.problem import Problem
from cellreg.engine.screening.low_noise import MAX_ROWS, LowNoiseBlock, Spikes, find_spikes, fit_low_noise

MAX_RESPONSES = 16  # chosen for speed: beyond these, some speak for all
RESIDUAL_BOUND = 3.0  # chosen: so that it takes three rows to reach the next constant
SIGNAL_SCORE = 4.5  # chosen: a normal score, for tests of hundreds of columns


@dataclass(frozen=True, kw_only=True)
class CleanedSpectra(Cleaned):
    spikes: Spikes


def spikes_of(cleaned: Cleaned) -> Spikes | None:
    """What the low-noise model found in these rows, if their cleaner has one."""
    return cleaned.spikes if isinstance(cleaned, CleanedSpectra) else None


@dataclass(frozen=True)
class LowNoiseCleaner:
    """Replaces the spikes of the low-noise columns, and leaves every other cell to a general cleaner."""

    blocks: list[LowNoiseBlock]
    verified: Flags  # (m,) the columns that are known to be right
    general: Cleaner

    def find(self, variables: Floats) -> Spikes:
        return find_spikes(self.blocks, variables, np.broadcast_to(self.verified, variables.shape))

    def clean(self, variables: Floats, discrete: Floats) -> Cleaned:
        spikes = self.find(variables)
        values = spikes.imputed(variables)
        general = self.general.clean(values, discrete)
        decided = spikes.classified | (general.values == values)
        return CleanedSpectra(
            spikes=spikes,
            values=np.where(decided, values, general.values),
            deviations=np.where(decided, np.where(values != variables, spikes.sds, 0), general.deviations),
            outside=(spikes.noise_ratio > 1) | general.outside,
        )


@dataclass(frozen=True)
class Despiked:
    """A problem whose spikes have been imputed. The cells that the low-noise model classified count as verified."""

    problem: Problem
    blocks: list[LowNoiseBlock]
    verified: Flags  # (m,) the columns that the user verified
    spikes: Spikes  # of the rows as given
    missing: Flags  # (n, m) in those

    def cleaner(self, general: Cleaner) -> LowNoiseCleaner:
        return LowNoiseCleaner(blocks=self.blocks, verified=self.verified, general=general)

    def restore(self, inspection: Inspection) -> Inspection:
        """From an estimator's `inspection` of the despiked problem, that of the rows as given."""
        found = inspection.diagnostics
        spikes = self.spikes
        m = self.missing.shape[1]
        expected = found.expected.copy()
        residuals = found.cell_residuals.copy()
        weights = found.cell_weights.copy()
        np.copyto(expected[:, :m], spikes.expected, where=spikes.classified)
        np.copyto(residuals[:, :m], spikes.residuals, where=spikes.classified)
        np.copyto(weights[:, :m], ~(spikes.flags | self.missing), where=spikes.classified)
        case_flags = found.case_flags | (spikes.noise_ratio > 1)
        total_deviation, deviation_cutoff = cases.total_deviations(residuals, case_flags)
        diagnostics = replace(
            found,
            expected=expected,
            cell_residuals=residuals,
            cell_weights=weights,
            case_flags=case_flags,
            predictor_distance=with_noise_ratio(found.predictor_distance, spikes),
            total_deviation=cases.raised_if_outside(total_deviation, spikes.noise_ratio > 1, deviation_cutoff),
            deviation_cutoff=deviation_cutoff,
        )
        assert inspection.cleaner is not None
        return replace(inspection, cleaner=self.cleaner(inspection.cleaner), diagnostics=diagnostics)


def with_noise_ratio(distances: Floats, spikes: Spikes) -> Floats:
    """Predictor `distances` (n,), in which a row with implausibly much noise lies beyond the cutoff."""
    floor = cutoff(spikes.flags.shape[1]) * np.sqrt(spikes.noise_ratio)
    return np.where(spikes.noise_ratio > 1, np.fmax(distances, floor), distances)


def despike(problem: Problem) -> Despiked | None:
    """Impute the spikes and the missing values of the low-noise predictors; None if the problem has no such ones.

    Its rows must be in random order.
    """
    x = problem.variables
    verified = problem.verified_variables
    fitted = fit_low_noise(x, verified, problem.p)
    if fitted is None:
        return None
    blocks, held_out = fitted
    spikes = find_spikes(blocks, x, verified)
    signal = _spikes_carry_signal(problem, spikes)
    if signal.any():
        blocks = [replace(block, covered=block.covered & ~signal[block.columns]) for block in blocks]
        spikes = find_spikes(blocks, x, verified)
    spikes = spikes.with_held_out(held_out)
    values = spikes.imputed(x)
    # The general model's imputations are far too coarse for these cells, so it must not be asked about them.
    despiked = replace(
        problem,
        exog=_with_values(problem, values),
        verified=np.hstack([verified | spikes.classified, problem.verified_responses]),
    )
    if (completions := problem.completions) is not None:
        completed = replace(completions.problem, exog=_with_values(completions.problem, values[completions.owners]))
        despiked = replace(despiked, completions=replace(completions, problem=completed))
    return Despiked(problem=despiked, blocks=blocks, verified=verified.all(0), spikes=spikes, missing=np.isnan(x))


def _with_values(problem: Problem, values: Floats) -> Floats:
    """The design (n, P) with the continuous columns of these variables (n, m)."""
    exog = problem.exog.copy()
    exog[:, problem.continuous] = values[:, : problem.p]
    return exog


def _robust_scores(values: Floats) -> Floats:
    """The columns of `values` (n, d), less their medians and over their M-scales."""
    offsets = values - median(values.T)
    return offsets / positive_scale(offsets.T, 1e-100)


def _spikes_carry_signal(problem: Problem, spikes: Spikes) -> Flags:
    """The variables (m,) whose spikes the responses follow, as they would the narrow peak of a rare constituent.

    The test is of the signs of a column's spikes against the leave-one-out residuals of a ridge regression on the
    despiked design.
    """
    x = problem.variables[:MAX_ROWS]
    signs = np.where(spikes.flags[:MAX_ROWS], np.sign(x - spikes.expected[:MAX_ROWS]), 0)
    counts = np.abs(signs).sum(0)
    if not problem.endog.size or counts.max() * RESIDUAL_BOUND**2 < SIGNAL_SCORE**2:
        return np.zeros(x.shape[1], dtype=bool)
    exog = _with_values(problem, spikes.imputed(problem.variables))[:MAX_ROWS]
    y = problem.endog[:MAX_ROWS, subsample(problem.endog.shape[1], MAX_RESPONSES)]
    design, y = (np.clip(zero_missing(_robust_scores(each)), -2 * FAR_ALONE, 2 * FAR_ALONE) for each in (exog, y))
    residuals = _ridge_residuals(design - design.mean(0), y - y.mean(0))
    bounded = np.clip(_robust_scores(residuals), -RESIDUAL_BOUND, RESIDUAL_BOUND)
    bounded -= bounded.mean(0)
    scores = ratio(signs.T @ bounded, np.sqrt(counts)[:, None] * bounded.std(0))
    return (np.abs(scores) > SIGNAL_SCORE).any(1)


def _ridge_residuals(x: Floats, y: Floats) -> Floats:
    """The leave-one-out residuals (n, q) of centred `y` (n, q) on `x` (n, P), under the ridge that fits them best."""
    left, lengths, _ = np.linalg.svd(x, full_matrices=False)
    candidates = []
    for ridge in PENALTIES[1:]:
        shrinkage = lengths**2 / (lengths**2 + len(x) * ridge)
        leverages = left**2 @ shrinkage + 1 / len(x)
        candidates.append((y - (left * shrinkage) @ (left.T @ y)) / np.maximum(1 - leverages, 1e-12)[:, None])
    return min(candidates, key=lambda residuals: np.abs(residuals).mean())
