"""cellPCA and cellCov, the two estimators on which cellMR rests."""

from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_array, check_is_fitted

from cellreg.engine.estimators.cellmr.cleaning import cleaning_rank
from cellreg.engine.models.gaussian import given
from cellreg.engine.numerics.arrays import Flags, Floats, eigh
from cellreg.engine.numerics.distributions import CELL_CUTOFF
from cellreg.engine.numerics.mscale import column_scales
from cellreg.engine.numerics.standardise import FARTHEST, positive_scale
from cellreg.engine.numerics.univariate import median
from cellreg.engine.robust_pca import cellcov as engine
from cellreg.engine.robust_pca.cellpca import robust_scores
from cellreg.engine.robust_pca.macropca import macropca, screen
from cellreg.errors import CellRegError, warn
from cellreg.parallel import one_blas_thread
from cellreg.sklearn.base import CellwiseEstimator


class _SubspaceEstimator(CellwiseEstimator):
    """The steps that cellPCA and cellCov share. Only rows with an observed cell take part."""

    def _location_and_scale(self, x: Floats) -> tuple[Floats, Floats]:
        centre = median(x.T)
        tied = ~(median(np.abs(x - centre).T) > 0)
        if tied.any():
            raise CellRegError(
                f"{type(self).__name__} needs measurements, but these columns have one value in over half of their "
                f"cells, and so no robust scale: {self._columns(tied)}. Leave them out."
            )
        return centre, positive_scale((x - centre).T, 1e-300)

    def _checked_rank(self, name: str, z: Floats, least: int) -> int:
        """The parameter `name`, or the rank that the scree test chooses for the standardised table `z` (n, d)."""
        rank = getattr(self, name)
        n, d = z.shape
        most = min(d - 1, n // 2)
        if most < least:
            raise CellRegError(f"{type(self).__name__} needs at least two columns, but n_features = {d}.")
        if rank is None:
            return max(cleaning_rank(z), least)
        if isinstance(rank, bool) or not isinstance(rank, Integral) or not least <= int(rank) <= most:
            raise CellRegError(
                f"{name} must be None or a whole number from {least} to {most}, not {rank!r}. It must be less than "
                f"the number of columns (n_features = {d}), and at most half the number of rows ({n})."
            )
        return int(rank)

    def _fit_cellcov(self, z: Floats, used: Flags, rank: int) -> engine.CellCov:
        """Fit the `used` rows (n,) of `z` (n, d), and set the attributes that describe its cells and rows."""
        found = engine.cellcov(z[used], macropca(screen(z[used]), rank), rank, exact=True)
        pca = found.pca
        if not pca.converged:
            warn(f"cellPCA has not converged at rank {rank}. A lower rank may suit the table better.")
        residuals = np.where(np.isnan(z[used]), np.nan, pca.residuals[0])
        self.cell_residuals_ = np.full(z.shape, np.nan)
        self.cell_residuals_[used] = residuals / column_scales(residuals)
        self.cell_weights_ = np.zeros(z.shape)
        self.cell_weights_[used] = pca.cell_weights[0]
        self.case_weights_ = np.zeros(len(z))
        self.case_weights_[used] = pca.case_weights[0]
        self.cell_flags_ = np.abs(self.cell_residuals_) > CELL_CUTOFF
        return found


def _standardised(x: Floats, centre: Floats, scale: Floats | float) -> Floats:
    with np.errstate(over="ignore"):
        return np.clip((x - centre) / scale, -FARTHEST, FARTHEST)


class CellPCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, _SubspaceEstimator):
    """Principal components that withstand outlying cells, outlying rows and missing values (cellPCA).

    Like scikit-learn's `PCA`, it centres the columns and does not scale them. If their units differ, put a
    `RobustScaler` before it.

    Parameters
    ----------
    n_components : int, optional
        Less than the number of columns. By default a component is added, up to 8, for as long as it lowers the robust
        loss of the standardised table by more than it would in Gaussian noise.

    Attributes
    ----------
    components_ : ndarray, shape (k, d)
        Orthonormal axes, by decreasing variance.
    explained_variance_ : ndarray, shape (k,)
        The robust variances of the scores.
    mean_ : ndarray, shape (d,)
        The robust centre.
    n_components_ : int
    cell_flags_ : ndarray of bool, shape (n, d)
        The training cells whose standardised residual exceeds 2.576.
    cell_residuals_ : ndarray, shape (n, d)
        NaN for a missing cell.
    cell_weights_ : ndarray, shape (n, d)
        0 for a missing cell.
    case_weights_ : ndarray, shape (n,)
    n_features_in_ : int
    feature_names_in_ : ndarray, shape (d,)
        Only if X has column names.

    Examples
    --------
    >>> from cellreg.datasets import load_nutrimouse
    >>> CellPCA(2).fit_transform(load_nutrimouse().iloc[:, 2:122]).shape
    (40, 2)
    """

    def __init__(self, n_components: int | None = None) -> None:
        self.n_components = n_components

    def fit(self, X: ArrayLike, y: Any = None) -> "CellPCA":
        """Estimate the subspace, and its axes by the MCD of the scores.

        Parameters
        ----------
        X : array or DataFrame of numbers, shape (n, d)
        y : ignored

        Returns
        -------
        self
        """
        x = self._training_table(X)
        used = ~np.isnan(x).all(1)
        centre, self._scales = self._location_and_scale(x)
        unit = float(self._scales.max())  # one for all columns, so that the engine's tolerances fit any units
        with one_blas_thread():
            rank = self._checked_rank("n_components", _standardised(x[used], centre, self._scales), least=1)
            found = self._fit_cellcov(_standardised(x, centre, unit), used, rank)
        basis, triangle = np.linalg.qr(found.pca.loadings[0])
        variances, turn = eigh(triangle @ found.scores.cov[0] @ triangle.T)
        components = (basis @ turn[:, ::-1]).T
        largest = components[np.arange(rank), np.abs(components).argmax(1)]
        self.components_ = components * np.sign(largest)[:, None]
        self.explained_variance_ = variances[::-1] * unit**2
        self.mean_ = centre + unit * found.mean[0]
        self.n_components_ = rank
        self._residual_scales = unit * found.pca.cell_scales[0]
        return self

    def transform(self, X: ArrayLike) -> Floats:
        """The scores of any rows, by a robust regression on the components that ignores outlying and missing cells.

        Parameters
        ----------
        X : array or DataFrame of numbers, shape (m, d)

        Returns
        -------
        ndarray, shape (m, k)
        """
        x = self._new_table(X)
        unit = float(self._scales.max())
        centred = _standardised(x, self.mean_, unit)
        with one_blas_thread():
            return unit * robust_scores(centred, self.components_.T, self._residual_scales / unit, self._scales / unit)

    def inverse_transform(self, X: ArrayLike) -> Floats:
        """The points of the subspace that have these scores.

        Parameters
        ----------
        X : array or DataFrame, shape (m, k)

        Returns
        -------
        ndarray, shape (m, d)
        """
        check_is_fitted(self, "components_")
        scores = check_array(X, dtype=np.float64)
        if scores.shape[1] != self.n_components_:
            raise CellRegError(f"X has {scores.shape[1]} columns, but the model has {self.n_components_} components.")
        return self.mean_ + scores @ self.components_

    @property
    def _n_features_out(self) -> int:
        return self.n_components_


class CellCov(_SubspaceEstimator):
    """A covariance matrix that withstands outlying cells, outlying rows and missing values (cellCov).

    It is the paper's estimator as printed: on the standardised columns, the MCD scatter of cellPCA's scores plus the
    covariance of the weighted residuals. The weights shrink the part of the variance that lies outside the subspace.

    Parameters
    ----------
    rank : int, optional
        Of the subspace; it is less than the number of columns, and may be 0. The default is as in `CellPCA`.

    Attributes
    ----------
    covariance_ : ndarray, shape (d, d)
        It is singular if the columns outnumber the rows.
    location_ : ndarray, shape (d,)
    rank_ : int
    cell_flags_ : ndarray of bool, shape (n, d)
        This and the next three are as in `CellPCA`.
    cell_residuals_ : ndarray, shape (n, d)
    cell_weights_ : ndarray, shape (n, d)
    case_weights_ : ndarray, shape (n,)
    n_features_in_ : int
    feature_names_in_ : ndarray, shape (d,)
        Only if X has column names.

    Examples
    --------
    >>> from cellreg.datasets import load_pulpfiber
    >>> CellCov().fit(load_pulpfiber()).covariance_.shape
    (8, 8)
    """

    def __init__(self, rank: int | None = None) -> None:
        self.rank = rank

    def fit(self, X: ArrayLike, y: Any = None) -> "CellCov":
        """Estimate the location and the covariance.

        Parameters
        ----------
        X : array or DataFrame of numbers, shape (n, d)
        y : ignored

        Returns
        -------
        self
        """
        x = self._training_table(X)
        used = ~np.isnan(x).all(1)
        centre, scale = self._location_and_scale(x)
        z = _standardised(x, centre, scale)
        with one_blas_thread():
            rank = self._checked_rank("rank", z[used], least=0)
            found = self._fit_cellcov(z, used, rank)
        root = found.root[0] * scale
        self.covariance_ = root.T @ root
        self.location_ = centre + scale * found.mean[0]
        self.rank_ = rank
        return self

    def mahalanobis(self, X: ArrayLike) -> Floats:
        """The squared Mahalanobis distances of any rows, each over its observed cells.

        Parameters
        ----------
        X : array or DataFrame of numbers, shape (m, d)

        Returns
        -------
        ndarray, shape (m,)
            NaN for a row that has no observed cell.
        """
        x = self._new_table(X)
        sds = np.sqrt(np.diag(self.covariance_))
        values, axes = eigh(self.covariance_ / sds / sds[:, None])
        if values[0] < 1e-12 * values[-1]:
            raise CellRegError(
                "The covariance is singular, so there are no Mahalanobis distances: the columns outnumber the rows, "
                "or some are collinear. Fit fewer columns, such as the scores of CellPCA."
            )
        missing = np.isnan(x)
        distances = given(_standardised(x, self.location_, sds), missing, axes / values @ axes.T).distances
        return np.where(missing.all(1), np.nan, distances)
