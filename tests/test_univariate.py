"""The tanh functions, the M-scale and the medians, against their definitions."""

import itertools

import numpy as np
import pytest
from scipy import integrate, optimize

from cellreg.engine.numerics import tanh
from cellreg.engine.numerics.mscale import mscale
from cellreg.engine.numerics.univariate import median, qn_scale, tau_scale


def paper_psi(z):
    return z if abs(z) <= 1.5 else np.sign(z) * 1.540793 * np.tanh(0.8622731 * max(4 - abs(z), 0))


def paper_chi(x):
    a, b, k = 0.553647, 0.816778, 6.580848
    outer = np.sqrt(a * (k - 1)) * np.tanh(0.5 * np.sqrt((k - 1) * b * b / a) * np.log(4 / np.clip(abs(x), 1.5, 4)))
    return np.where(abs(x) <= 1.5, x * x - 2.25 + outer, outer)


def test_psi_rho_and_weight_follow_the_formulas():
    z = np.linspace(-5, 5, 80)
    psi = np.array([paper_psi(each) for each in z])
    rho, weights = tanh.rho_and_weight(z)
    np.testing.assert_allclose(tanh.psi(z), psi, atol=1e-5)
    np.testing.assert_allclose(weights * z, psi, atol=1e-5)
    np.testing.assert_allclose(rho, [integrate.quad(paper_psi, 0, abs(t), points=[1.5, 4])[0] for t in z], atol=1e-5)
    assert tanh.weight(np.array([0, 1.5, 4, np.inf, np.nan])).tolist() == [1, 1, 0, 0, 0]


def test_mscale_solves_its_equation_row_by_row():
    values = np.random.default_rng(0).standard_t(5, (20, 150)) * np.logspace(-3, 3, 20)[:, None]
    values[::2, :30] = np.nan
    for row, scale in zip(values, mscale(values), strict=True):
        seen = row[~np.isnan(row)]
        root = optimize.brentq(lambda s, seen=seen: paper_chi(seen / s).mean(), 0.9 * scale, 1.1 * scale, xtol=1e-12)
        assert scale == pytest.approx(root, rel=1e-3)


@pytest.mark.parametrize("scale", [mscale, tau_scale])
def test_scales_are_consistent_for_normal_data(scale):
    assert scale(np.random.default_rng(1).normal(0, 3, 100_000)) == pytest.approx(3, rel=0.01)


def test_mscale_ignores_far_values():
    values = np.random.default_rng(2).standard_normal(1000)
    assert mscale(np.append(values, np.full(250, 1e9))) == pytest.approx(mscale(values), rel=1e-3)


@pytest.mark.parametrize("size", [1, 2, 7, 50, 4001, 4002])
def test_median_matches_numpy(size):
    values = np.random.default_rng(size).standard_normal((3, size))
    values[0, 1::3] = values[1, 1:2] = np.nan
    np.testing.assert_array_equal(median(values), np.nanmedian(values, axis=1))


@pytest.mark.parametrize(("size", "factor"), [(9, 0.87344), (10, 0.72014)])
def test_qn_matches_a_loop_over_pairs(size, factor):
    values, half = np.random.default_rng(3).standard_normal(size), size // 2 + 1
    gaps = sorted(abs(a - b) for a, b in itertools.combinations(values, 2))
    assert qn_scale(values) == pytest.approx(2.21914 * factor * gaps[half * (half - 1) // 2 - 1])
