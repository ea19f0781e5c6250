"""FastCellCov against a loop, the shortcut against the literal iteration, and the intervals against the truth."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from regressions import coverage, regression, resampler_of, standardised

from cellreg import CellMR, CellRegError, CellRegWarning, cellmr
from cellreg.engine.estimators.cellmr import cellboot, fastcellcov, indirect, resamplers
from cellreg.engine.estimators.cellmr.fastcellcov import moments, weighted_sums
from cellreg.engine.robust_pca.macropca import screen
from cellreg.engine.settings import DEFAULT
from cellreg.simulate import paper_design


def test_fastcellcov_matches_a_loop_over_the_rows():
    z = standardised(regression(80, correlation=0.8, cells=0.08, cases=0.05, missing=0.05).data)
    model = fastcellcov.tune(z, fastcellcov.robust_structure(screen(z), 2, exact=False), DEFAULT)
    values, seen = np.nan_to_num(model.standardise(z)), 1.0 * ~np.isnan(z)
    top, bottom = np.zeros((9, 8)), np.zeros((9, 8))

    def weight(residuals):
        return np.interp(np.abs(residuals), [2.5, 4], [1, 0])

    for row, observed in zip(values, seen, strict=True):
        trust = weight(row) * observed
        predicted = (trust * row) @ model.neighbour_slopes / (trust @ model.neighbour_weights + 1e-10)
        predicted *= model.deshrinkage
        trust *= weight((row - predicted) * model.prediction_precision)
        scores = (trust * row + (1 - trust) * predicted) @ model.to_scores
        residuals = row - scores @ model.from_scores
        cells = weight(residuals * model.residual_precision) * observed
        case = np.interp(cells @ (residuals * model.scales) ** 2 / (cells.sum() + 1e-10), model.case_range, [1, 0])
        case *= np.interp(((scores - model.score_centre) ** 2).sum(), model.subspace_range, [1, 0])
        top += case * np.outer(np.append(1, cells * row), cells * row)
        bottom += case * np.outer(np.append(1, cells), cells)
    np.testing.assert_allclose(moments(weighted_sums(values, *model.weights(values, seen))), top / bottom, atol=1e-9)


def test_the_projection_clips_eigenvalues_and_keeps_the_axes():
    projected, root = indirect.project(np.array([[3e3, 4e3], [1, 2], [2, 1.0]]))
    np.testing.assert_allclose(projected, [[600, 800], [1.5, 1.5], [1.5, 1.5]], atol=1e-5)
    np.testing.assert_allclose(root @ root, projected[1:])
    assert np.linalg.eigvalsh(projected[1:])[0] > 0


@pytest.mark.parametrize("missing", [0, 0.2])
def test_the_shortcut_agrees_with_the_literal_iteration(missing):
    z, rng = (
        standardised(regression(200, 3, 2, missing=missing).data.dropna(how="all")),
        np.random.default_rng(0),
    )
    resampler = resampler_of(z, 2, rng, 3)
    model, observed = resampler.estimator, np.tile(resampler.values != 0, (100, 1))
    assert model.whole_rows == (missing == 0)
    normals = rng.standard_normal(observed.shape)

    def literal(count):
        target = theta = moments(weighted_sums(resampler.values, resampler.cells, resampler.rows * count))
        for _ in range(25):
            theta, root = indirect.project(theta)
            simulated = theta[0] + normals @ root
            theta = target + theta - moments(weighted_sums(simulated, *model.weights(simulated, 1.0 * observed)))
        return indirect.project(theta)[0][1:] * np.outer(model.scales, model.scales)

    counts = 1.0 * rng.multinomial(resampler.size, np.full(resampler.size, 1 / resampler.size), 6)
    centre = literal(np.ones(resampler.size))
    changes = np.array([literal(count) for count in counts]) - centre
    shortcut = (resampler.resample(counts)[0] - resampler.centre)[:, 1:]
    assert np.linalg.norm(shortcut - changes) < 0.15 * np.linalg.norm(changes)
    assert np.linalg.norm(resampler.centre[1:] - centre) < 0.2 * np.linalg.norm(changes) / np.sqrt(len(counts))


def slopes_on_three(moments):
    return np.linalg.solve(moments[:, 1:4, :3], moments[:, 1:4, 3:])


@pytest.mark.parametrize("missing", [0, 0.1])
def test_linearised_resamples_agree_with_full_inversions(missing, monkeypatch):
    z, rng = standardised(regression(400, 3, 2, cells=0.05, missing=missing).data), np.random.default_rng(0)
    monkeypatch.setattr(resamplers, "MIN_RESAMPLE_ROWS", 5000)
    monkeypatch.setattr(resamplers, "RESAMPLE_TOLERANCE", 0.01)
    full = resampler_of(z, 2, rng, 3, replace(DEFAULT, screening=False))
    linear, counts = full.linearised(slopes_on_three, rng), resamplers.draw_counts(400, 60, rng)
    assert linear.gain > 1
    found, exact = (slopes_on_three(each.resample(counts)[0]) for each in (linear, full))
    np.testing.assert_allclose(found.std(0) / exact.std(0), 1, atol=0.07)
    assert 0 < ((found - exact).std(0) / exact.std(0)).max() < 0.25


def test_few_rows_many_gaps_and_a_correction_that_is_not_linear_keep_the_full_inversion():
    rng = np.random.default_rng(0)
    few = resampler_of(standardised(regression(40, 3, 2).data), 2, rng, 3)
    assert few.linearised(slopes_on_three, rng).gain is None
    z = standardised(regression(400, 3, 2).data)
    many, gapped = resampler_of(z, 2, rng, 3), z.copy()
    gapped[::2, -1] = np.nan
    assert resampler_of(gapped, 2, rng, 3).linearised(slopes_on_three, rng).gain is None

    def erratic(moments):
        return np.sin(3000 * slopes_on_three(moments))

    assert many.linearised(erratic, rng).gain is None


def test_the_correction_removes_the_weights_bias():
    cov = 0.7 ** np.abs(np.subtract.outer(range(4), range(4)))
    z = np.random.default_rng(1).multivariate_normal(np.zeros(4), cov, 40_000)
    resampler = resampler_of(z, 1, np.random.default_rng(2), 2)
    uncorrected = resampler.auxiliary[1:] * np.outer(resampler.estimator.scales, resampler.estimator.scales)
    assert np.abs(resampler.centre[1:] - cov).max() < 0.02 < np.abs(uncorrected - cov).max()


def test_blocks_of_rows_give_the_errors_that_single_rows_do(monkeypatch):
    case, errors = regression(1200, 3, 2, cells=0.05), []
    for units in (200, 5000):
        monkeypatch.setattr(cellboot, "MOST_UNITS", units)
        errors.append(cellmr(case.formula, case.data, rank=1, ridge=0, refine=False, n_boot=400).bse.to_numpy())
    assert 0 < np.abs(errors[0] / errors[1] - 1).max() < 0.2


@pytest.mark.filterwarnings("ignore:cellMR's numbers cannot be trusted", "ignore:These estimates describe")
@pytest.mark.parametrize("refine", [False, True])
@pytest.mark.parametrize("scenario", ["clean", "mixed"])
def test_intervals_cover_in_the_papers_design(scenario, refine):
    covered = []
    for seed in range(3):
        sample = paper_design(400, 10, scenario=scenario, gamma=7, missing=0.05, random_state=seed)
        ends = cellmr(sample.formula, sample.data, rank=10, ridge=0.1, refine=refine, n_boot=150).conf_int(0.1)
        covered.append(coverage(ends, np.vstack([sample.intercept, sample.slopes])))
    assert 0.84 < np.mean(covered) < 0.96


@pytest.mark.parametrize("refine", [False, True])
def test_errors_are_close_to_classical_ones_on_clean_data(refine):
    case = regression(600, 3, 2)
    data = case.data + [10, -20, 30, 0, 0]
    x = np.column_stack([np.ones(600), data.iloc[:, :3]])
    fit = cellmr(case.formula, data, rank=1, ridge=5, refine=refine, n_boot=300)
    classical = 0.5 * np.sqrt(np.diag(np.linalg.inv(x.T @ x)))[:, None]
    np.testing.assert_allclose(fit.bse / classical, 1.05, atol=0.2)
    np.testing.assert_allclose(
        (fit.params_corrected - np.linalg.lstsq(x, data.iloc[:, 3:], rcond=None)[0]) / classical, 0, atol=1
    )


@pytest.mark.filterwarnings("ignore:cellMR's numbers cannot be trusted")  # bad cells can pass for a wide table's shape
@pytest.mark.parametrize("refine", [False, True])
@pytest.mark.parametrize(("n", "p"), [(59, 50), (30, 40)])
def test_wide_tables_get_usable_intervals_for_a_shrunken_target(n, p, refine):
    covered, widths, misses = [], [], []
    for seed in range(3):
        case = regression(n, p, correlation=0.8, cells=0.03, seed=seed)
        fit = cellmr(case.formula, case.data, rank=3, refine=refine, n_boot=200)
        with pytest.warns(CellRegWarning) as caught:
            ends = fit.conf_int(0.1)
        assert "shrunken" in str(caught[0].message)
        # Plain ridge on the true covariance, at the same penalty, says what to cover and how wide that takes.
        cov = 0.8 ** np.abs(np.subtract.outer(range(p), range(p)))
        target = np.linalg.solve(cov + fit._fit.bootstrap.ridge * np.eye(p), cov @ case.params[1:])
        covered.append(coverage(ends, np.vstack([case.params[0], target]))[1:])
        widths.append((ends["upper"] - ends["lower"]).drop("Intercept", level="term").median())
        misses.append((fit.params_corrected.to_numpy()[1:] - target).std())
    assert np.mean(covered) > 0.82
    assert 0.8 < np.mean(widths) / (3.29 * np.mean(misses)) < 2
    assert "shrunken" in str(fit.summary(0.1))


def test_the_bootstrap_runs_once_and_an_interrupt_leaves_the_fit_usable(monkeypatch):
    case = regression(60)
    fit, original, calls = cellmr(case.formula, case.data, rank=1, ridge=0, n_boot=100), cellboot._resample, []

    def interrupted_once(*arguments):
        calls.append(arguments)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return original(*arguments)

    monkeypatch.setattr(cellboot, "_resample", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        fit.conf_int()
    table = fit.tidy()
    fit.wald_test_terms()
    assert len(calls) == 4
    pd.testing.assert_frame_equal(table, cellmr(case.formula, case.data, rank=1, ridge=0, n_boot=100).tidy())


def test_failed_resamples_are_counted_and_stay_visible(monkeypatch):
    original = resamplers.IndirectResampler.resample

    def without_the_first_row(self, counts):
        out, converged = original(self, counts)
        out[counts[:, 0] == 0] = np.nan
        return out, converged

    monkeypatch.setattr(resamplers.IndirectResampler, "resample", without_the_first_row)
    fit = cellmr("y1 ~ x1", regression(60).data, n_boot=100, refine=False)
    with pytest.warns(CellRegWarning, match="resamples failed") as caught:
        assert np.isfinite(fit.conf_int()).all().all()
    failed = fit.boot_params.isna().all(axis=1).sum()
    assert f"{failed} of the 100 resamples failed" in str(caught[0].message)
    assert f"{failed} of the 100" in str(fit.summary())


def test_resamples_that_do_not_converge_are_reported(monkeypatch):
    monkeypatch.setattr(indirect, "MAX_STEPS", 1)
    fit = cellmr("y1 ~ x1 + x2", regression(40).data, n_boot=50, refine=False)
    with pytest.warns(CellRegWarning) as caught:
        fit.conf_int()
    assert any("of the 50 resamples did not converge" in str(each.message) for each in caught)


def test_too_many_columns_are_refused_at_once():
    values = np.random.default_rng(0).standard_normal((20, 401))
    fit = CellMR(values[:, 0], values[:, 1:]).fit(rank=1, ridge=1)
    with pytest.raises(CellRegError, match="limited to 400 .* has 401"):
        fit.conf_int()


def test_responses_that_are_off_only_for_their_predictors_do_not_shift_the_intervals():
    rng, n = np.random.default_rng(0), 400
    data = pd.DataFrame(rng.normal(size=(n, 6))).add_prefix("x")
    data["y"] = data.sum(axis=1) + 0.15 * rng.normal(size=n) + 1.5 * (np.arange(n) % 10 == 0)
    fit = cellmr("y ~ .", data, n_boot=100)
    assert fit.params_corrected.loc["Intercept", "y"] == pytest.approx(0, abs=0.03)
    assert fit.bse.to_numpy().max() < 0.012


def test_bad_cells_among_related_predictors_cost_little_precision():
    widths, covered = [], []
    for seed in range(4):
        clean, spoilt = (regression(300, 8, 3, seed=seed, correlation=0.9, cells=share) for share in (0, 0.1))
        ends = [
            cellmr(each.formula, each.data, rank=8, refine=False, n_boot=200).conf_int(0.1) for each in (clean, spoilt)
        ]
        widths.append(np.median((ends[1].upper - ends[1].lower) / (ends[0].upper - ends[0].lower)))
        covered.append(coverage(ends[1], spoilt.params))
    assert np.mean(widths) < 1.5 and 0.83 < np.mean(covered) < 0.97
