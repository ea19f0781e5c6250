"""Intervals and tests. The first of them to be asked for runs the bootstrap, which is then kept."""

from typing import Any

import numpy as np
import pandas as pd

from cellreg.caveats import bootstrap_caveats
from cellreg.engine.estimate import Bootstrap
from cellreg.engine.numerics.arrays import Flags, Floats, transpose
from cellreg.errors import CellRegError, warn
from cellreg.formula import parse_constraints
from cellreg.inference import hypotheses
from cellreg.options import check_alpha
from cellreg.results.contrasts import ContrastResults, WaldResults, resolvable_alpha
from cellreg.results.outliers import Outliers

RESAMPLES_PER_CONSTRAINT = 10
MAX_COVARIANCE_SIDE = 10_000


class Inference(Outliers):
    """Where coefficients form one axis, they run response by response, indexed by (response, term)."""

    @property
    def params_corrected(self) -> pd.DataFrame:
        """The estimate on which the intervals are centred, shaped like `params`.

        It is corrected for the weights' bias, and unpenalised where the data allow.
        """
        return self._by_term(self._all_terms(self._bootstrap.corrected))

    @property
    def boot_params(self) -> pd.DataFrame:
        """The bootstrap draws, resamples × coefficients. A resample that failed is a row of NaN."""
        draws = self._flat(self._bootstrap.draws)
        return pd.DataFrame(draws, pd.RangeIndex(len(draws), name="resample"), self._coefficient_index)

    @property
    def bse(self) -> pd.DataFrame:
        """The bootstrap standard errors, shaped like `params`."""
        return self._like_params(self._draws.std(0, ddof=1))

    @property
    def pvalues(self) -> pd.DataFrame:
        """The alpha at which each interval just reaches 0, shaped like `params`; at least 2 / (n_boot + 1)."""
        draws = self._draws
        return self._like_params(np.where(np.isnan(draws[0]), np.nan, hypotheses.percentile_pvalues(draws)))

    def conf_int(self, alpha: float = 0.05, simultaneous: bool = False) -> pd.DataFrame:
        """Percentile intervals of the resamples.

        Parameters
        ----------
        alpha : float
            One minus the level.
        simultaneous : bool
            Widen the intervals so that all of them hold at once, by the bootstrap maximum.

        Returns
        -------
        DataFrame, shape (q * terms, 2)
            Indexed by (response, term), with the columns `lower` and `upper`.
        """
        check_alpha(alpha)
        draws, centre = self._draws, self._centre
        alpha, fitted = resolvable_alpha(alpha, len(draws)), ~np.isnan(centre)
        ends = np.full((len(centre), 2), np.nan)
        if simultaneous:
            ends[fitted] = hypotheses.simultaneous_intervals(draws[:, fitted], centre[fitted], alpha)
        else:
            ends[fitted] = hypotheses.percentile_intervals(draws[:, fitted], alpha)
        return pd.DataFrame(ends, self._coefficient_index, ["lower", "upper"])

    def cov_params(self) -> pd.DataFrame:
        """The bootstrap covariance of the coefficients.

        Returns
        -------
        DataFrame, shape (q * terms, q * terms)
        """
        index = self._coefficient_index
        if len(index) > MAX_COVARIANCE_SIDE:
            raise CellRegError(
                f"The covariance of {len(index):,} coefficients is beyond the limit of {MAX_COVARIANCE_SIDE:,}. "
                "Choose the columns you need from boot_params, and call .cov() on those."
            )
        return pd.DataFrame(np.atleast_2d(np.cov(self._draws, rowvar=False)), index, index)

    def tidy(self, alpha: float = 0.05, adjust: str | None = None) -> pd.DataFrame:
        """The summary's numbers as one long table.

        Parameters
        ----------
        alpha : float
            One minus the intervals' level.
        adjust : str, optional
            A method of statsmodels' `multipletests`, such as "holm" or "fdr_bh". It adds `pvalue_adjusted`, over all
            slopes of all responses. A p-value at the resamples' floor is first continued along Student's t.

        Returns
        -------
        DataFrame, shape (q * terms, 8 or 9)
            `response`, `term`, `estimate`, `corrected`, `std_error`, `pvalue`, `lower` and `upper`.
        """
        ends = self.conf_int(alpha)
        wide = {"estimate": self.params, "corrected": self.params_corrected, "std_error": self.bse}
        columns = {name: table.to_numpy().T.ravel() for name, table in (wide | {"pvalue": self.pvalues}).items()}
        if adjust is not None:
            columns["pvalue_adjusted"] = self._adjusted(adjust, alpha)
        return pd.DataFrame(columns | {end: ends[end].to_numpy() for end in ends}, ends.index).reset_index()

    def t_test(self, hypothesis: Any) -> ContrastResults:
        """Test linear contrasts one at a time.

        Parameters
        ----------
        hypothesis : str, list of str, array of shape (m, q * terms), or a tuple (R, r)
            Such as ``"Y1:a = Y2:a"`` or ``"Y1:a = 0, Y1:b = 1"``. A matrix's columns follow `conf_int`'s rows.

        Returns
        -------
        ContrastResults
            With `effect`, `sd`, `pvalue`, `conf_int()` and `summary_frame()`.
        """
        matrix, null, labels = self._constraints(hypothesis)
        return ContrastResults(labels, *self._contrast(matrix), null)

    def wald_test(self, hypothesis: Any) -> WaldResults:
        """Test linear constraints jointly.

        Parameters
        ----------
        hypothesis : str, list of str, array of shape (m, q * terms), or a tuple (R, r)
            As in `t_test`.

        Returns
        -------
        WaldResults
            With `statistic`, `df` and `pvalue`.
        """
        matrix, null, _ = self._constraints(hypothesis)
        lengths = np.linalg.norm(matrix, axis=1)
        left, strengths, _ = np.linalg.svd(matrix / lengths[:, None], full_matrices=False)
        span, scaled = left[:, strengths > 1e-10], null / lengths
        if np.linalg.norm(scaled - span @ (span.T @ scaled)) > 1e-8 * np.linalg.norm(scaled):
            raise CellRegError("The constraints contradict each other, so they cannot all hold. Remove one.")
        self._check_support(span.shape[1], "This joint test")
        effect, draws = self._contrast(matrix)
        return WaldResults(*hypotheses.wald(draws, effect, null), span.shape[1])

    def wald_test_terms(self) -> pd.DataFrame:
        """Test each term of the formula: whether all its coefficients, in all responses, are 0.

        Returns
        -------
        DataFrame, shape (formula terms, 3)
            `statistic`, `pvalue` and `df`. NaN for a term that was set aside.
        """
        layout = self._fit.design.layout
        groups = np.tile(["Intercept"] * layout.intercept + layout.groups, len(self._responses))
        fitted = ~np.isnan(self._flat(self._fit.estimate.coefficients))
        members = {name: np.flatnonzero((groups == name) & fitted) for name in dict.fromkeys(groups.tolist())}
        for name, columns in members.items():
            self._check_support(len(columns), f"The test of '{name}'")
        draws, centre = self._draws, self._centre
        rows = [
            (*(hypotheses.wald(draws[:, at], centre[at], np.zeros(len(at))) if len(at) else (np.nan, np.nan)), len(at))
            for at in members.values()
        ]
        return pd.DataFrame(rows, pd.Index(list(members), name="term"), ["statistic", "pvalue", "df"])

    def _overall_test(self) -> WaldResults | None:
        """Of whether all slopes of all responses are 0. None if there are none, or too many for a joint test."""
        centre, slopes = self._centre, self._slopes
        count = int(slopes.sum())
        try:
            self._check_support(count, "The overall test")
        except CellRegError:
            return None
        if not count:
            return None
        return WaldResults(*hypotheses.wald(self._draws[:, slopes], centre[slopes], np.zeros(count)), count)

    def _adjusted(self, method: str, alpha: float) -> Floats:
        from statsmodels.stats.multitest import multipletests, multitest_alias

        if not isinstance(method, str) or method.lower() not in multitest_alias:
            raise CellRegError(
                f"adjust must be None or one of statsmodels' methods, such as 'holm' or 'fdr_bh'; got {method!r}."
            )
        centre, slopes = self._centre, self._slopes
        out, df = np.full(len(centre), np.nan), max(self._units - len(self._terms), self._units / 2)
        if slopes.any():
            out[slopes] = multipletests(
                hypotheses.tail_pvalues(self._draws[:, slopes], centre[slopes], df), alpha, method
            )[1]
        return out

    @property
    def _slopes(self) -> Flags:
        """Which coefficients (q * terms,) are neither intercepts nor set aside."""
        return ~np.isnan(self._centre) & (self._coefficient_index.get_level_values("term") != "Intercept")

    @property
    def _units(self) -> int:
        """The rows or clusters that are resampled."""
        clusters = self._fit.table.clusters
        return self.nobs if clusters is None else int(clusters.max()) + 1

    @property
    def _bootstrap(self) -> Bootstrap:
        if self._fit.resampled is None:
            for caveat in bootstrap_caveats(self._fit):
                warn(caveat)
        return self._fit.bootstrap

    @property
    def _centre(self) -> Floats:
        return self._flat(self._bootstrap.corrected)

    @property
    def _draws(self) -> Floats:
        """The resamples that did not fail, shape (resamples, q * terms)."""
        draws = self._bootstrap.draws
        return self._flat(draws[~np.isnan(draws[:, 0, 0])])

    @property
    def _coefficient_index(self) -> pd.MultiIndex:
        # Levels in the model's own order keep the codes sorted, so that .loc is quick and unstack keeps that order.
        q, count = len(self._responses), len(self._terms)
        codes = np.repeat(np.arange(q), count), np.tile(np.arange(count), q)
        return pd.MultiIndex([self._responses, self._terms], codes, names=["response", "term"])

    def _flat(self, coefficients: Floats) -> Floats:
        return transpose(self._all_terms(coefficients)).reshape(*coefficients.shape[:-2], -1)

    def _like_params(self, flat: Floats) -> pd.DataFrame:
        return self._by_term(flat.reshape(len(self._responses), -1).T)

    def _constraints(self, hypothesis: Any) -> tuple[Floats, Floats, list[str]]:
        matrix, null, labels = parse_constraints(hypothesis, self._responses, self._terms)
        absent = matrix.any(0) & np.isnan(self._flat(self._fit.estimate.coefficients))
        if absent.any():
            term = self._coefficient_index[absent.argmax()][1]
            raise CellRegError(f"'{term}' was set aside as constant or empty, so it cannot be tested. Leave it out.")
        return matrix, null, labels

    def _contrast(self, matrix: Floats) -> tuple[Floats, Floats]:
        involved = matrix.any(0)
        return matrix[:, involved] @ self._centre[involved], self._draws[:, involved] @ matrix[:, involved].T

    def _check_support(self, count: int, subject: str) -> None:
        n_boot, units = self._fit.options.n_boot, "rows" if self._fit.table.clusters is None else "clusters"
        if count > self._units / 2:
            raise CellRegError(
                f"{subject} has {count} constraints, more than resamples of {self._units} {units} can support. Test at "
                f"most {self._units // 2} at once, or use conf_int(simultaneous=True)."
            )
        if count * RESAMPLES_PER_CONSTRAINT > n_boot:
            raise CellRegError(
                f"{subject} has {count} constraints, more than {n_boot} resamples can support. Fit with "
                f"n_boot={count * RESAMPLES_PER_CONSTRAINT} or more, test fewer, or use conf_int(simultaneous=True)."
            )
