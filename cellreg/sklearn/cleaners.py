"""Transformers that replace a table's outlying and missing cells."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import OneToOneFeatureMixin, TransformerMixin

from cellreg.engine.diagnostics.standalone import fit_standalone_cleaner
from cellreg.engine.numerics.arrays import Floats
from cellreg.engine.numerics.distributions import CELL_CUTOFF
from cellreg.engine.numerics.univariate import median
from cellreg.engine.robust_pca.ddc import ddc
from cellreg.errors import warn
from cellreg.formula import ratings, ties
from cellreg.formula.checks import counted, listing
from cellreg.parallel import one_blas_thread
from cellreg.sklearn.base import CellwiseEstimator, row_labels

MOST_DISCRETE_VALUES = 3  # DDC sets aside a column with no more distinct values, as published


class DDC(OneToOneFeatureMixin, TransformerMixin, CellwiseEstimator):
    """Detect deviating cells (Rousseeuw and Van den Bossche, 2018), and replace them.

    Each cell is predicted from the columns that are correlated with its own. It is flagged if its standardised
    residual exceeds 2.576, as about 1% of clean Gaussian cells do. A column with at most three distinct values, or
    with one value in over half of its cells, is not screened, and its median fills its missing values.

    Attributes
    ----------
    cell_flags_ : ndarray of bool, shape (n, d)
        The outlying cells of the training table. A missing cell is not flagged.
    cell_residuals_ : ndarray, shape (n, d)
        Their standardised residuals; NaN where a cell is missing or its column is not screened.
    case_flags_ : ndarray of bool, shape (n,)
        The rows whose residuals are too large as a whole.
    n_features_in_ : int
    feature_names_in_ : ndarray, shape (d,)
        Only if X has column names.

    Examples
    --------
    >>> from cellreg.datasets import load_pulpfiber
    >>> DDC().fit(load_pulpfiber()).case_flags_.nonzero()[0].tolist()
    [55]
    """

    def fit(self, X: ArrayLike, y: Any = None) -> "DDC":
        """Estimate the relations between the columns, and flag the cells of X.

        Parameters
        ----------
        X : array or DataFrame of numbers, shape (n, d)
        y : ignored

        Returns
        -------
        self
        """
        x = self._training_table(X)
        self._medians = median(x.T)
        distinct = ties.count_ties(x, np.ones(len(x), dtype=bool))[1]
        mads = median(np.abs(x - self._medians).T)
        self._screened = (distinct > MOST_DISCRETE_VALUES) & (mads > 0)
        self.cell_residuals_ = np.full(x.shape, np.nan)
        self.case_flags_ = np.zeros(len(x), dtype=bool)
        if self._screened.any():
            # The engine's floors suit columns of about unit scale, and a power of two changes no digit.
            self._units = 2.0 ** np.frexp(mads[self._screened])[1]
            with one_blas_thread():
                found = ddc(x[:, self._screened] / self._units)
            self._model = found.model
            self.cell_residuals_[:, self._screened] = found.residuals
            self.case_flags_ = found.row_outlyingness > CELL_CUTOFF
        else:
            warn(
                "DDC screens measurements, but every column has at most three distinct values, or one value in over "
                "half of its cells, so nothing is flagged. CellCleaner fills the missing values of such columns better."
            )
        self.cell_flags_ = np.abs(self.cell_residuals_) > CELL_CUTOFF
        return self

    def transform(self, X: ArrayLike) -> Floats:
        """Replace the flagged and the missing cells of any rows by their predictions.

        Parameters
        ----------
        X : array or DataFrame of numbers, shape (m, d)

        Returns
        -------
        ndarray, shape (m, d)
        """
        x = self._new_table(X)
        out = np.where(np.isnan(x), self._medians, x)
        if not self._screened.any():
            return out
        screened = x[:, self._screened]
        with one_blas_thread():
            estimates, residuals = self._model.predict(screened / self._units)
        out[:, self._screened] = np.where(np.abs(residuals) <= CELL_CUTOFF, screened, estimates * self._units)
        return out


class CellCleaner(OneToOneFeatureMixin, TransformerMixin, CellwiseEstimator):
    """The cleaner of `CellMRResults.predict`, to put before any other model.

    It replaces a cell that is more probably contaminated than not, and any missing cell, by its expected value given
    the rest of its row. It allows for skewed columns, and in a discrete one it replaces only wild values. In spectra
    it estimates how little noise the channels have, and finds spikes far smaller than their standard deviation.

    Attributes
    ----------
    cell_flags_ : ndarray of bool, shape (n, d)
        The observed cells of the training table that `transform` replaces.
    n_features_in_ : int
    feature_names_in_ : ndarray, shape (d,)
        Only if X has column names.

    Examples
    --------
    >>> from sklearn.cross_decomposition import PLSRegression
    >>> from sklearn.pipeline import make_pipeline
    >>> from cellreg.datasets import load_pulpfiber
    >>> data = load_pulpfiber()
    >>> model = make_pipeline(CellCleaner(), PLSRegression(2)).fit(data.filter(like="X"), data["Y1"])
    """

    def fit(self, X: ArrayLike, y: Any = None) -> "CellCleaner":
        """Estimate the joint distribution of the columns, without the outlying cells.

        Parameters
        ----------
        X : array or DataFrame of numbers, shape (n, d)
        y : ignored

        Returns
        -------
        self
        """
        given = self._training_table(X)
        every = np.ones(len(given), dtype=bool)
        self._plausible = {}
        for j in np.flatnonzero(ties.count_ties(given, every)[1] <= ties.MOST_LEVELS):
            bounds = ratings.plausible_range(given[:, j])
            if bounds is not None:
                wild = ratings.is_wild(given[:, j], bounds)
                self._plausible[j] = ratings.range_for_new_rows(given[:, j], bounds, wild)
        x = self._without_wild_values(given)
        discrete = ties.is_discrete(x, every)
        tied = discrete & (ties.count_ties(x, every)[1] > ties.MOST_LEVELS)
        with one_blas_thread():
            self._cleaner = fit_standalone_cleaner(x, continuous=~discrete, tied=tied)
            self.cell_flags_ = (self._cleaner.clean(x)[0] != given) & ~np.isnan(given)
        return self

    def transform(self, X: ArrayLike) -> Floats:
        """Replace the outlying and the missing cells of any rows. It warns of rows that are outlying as a whole.

        Parameters
        ----------
        X : array or DataFrame of numbers, shape (m, d)

        Returns
        -------
        ndarray, shape (m, d)
        """
        x = self._without_wild_values(self._new_table(X))
        with one_blas_thread():
            cleaned, outside = self._cleaner.clean(x)
        if outside.any():
            warn(
                f"CellCleaner cannot repair {counted(int(outside.sum()), 'row')} "
                f"({listing(row_labels(X, len(x))[outside].tolist(), 5)}), whose values are unlike the training rows' "
                "as a whole. Do not rely on what a later step makes of them; check their units and their source."
            )
        return cleaned

    def _without_wild_values(self, given: Floats) -> Floats:
        """With NaN for the values far outside a 0/1 column or a rating."""
        x = given.copy()
        for j, bounds in self._plausible.items():
            x[ratings.is_wild(x[:, j], bounds), j] = np.nan
        return x
