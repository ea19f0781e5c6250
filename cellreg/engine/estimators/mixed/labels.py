"""The likelihood of a row under a label, given the other rows of its groups."""

from dataclasses import dataclass

import numpy as np

from cellreg.engine.diagnostics.builder import Inspection
from cellreg.engine.diagnostics.labels import MAX_LEVERAGE, RowLikelihood, TrainedRows, make_row_likelihood
from cellreg.engine.estimators.mixed.model import MixedModel
from cellreg.engine.numerics.arrays import Floats, ratio
from cellreg.engine.problem import Problem


@dataclass(frozen=True)
class GroupedRowLikelihood(RowLikelihood):
    """Only the responses count. The `pulls` of a training row are what leaving it out takes from its fitted values."""

    model: MixedModel

    def _predict(self, rows: Problem, trained: TrainedRows | None) -> tuple[Floats, Floats, Floats]:
        variables = self.model.classify(rows)
        fitted = self.model.predict_from(rows, variables).means
        parts = self.model.uncertainty(rows, variables)
        variances = parts.total
        if trained is not None:
            fitted = fitted - trained.pulls
            leverages = np.minimum(trained.leverages, MAX_LEVERAGE)[:, None]
            variances = variances + parts.mean_variances * leverages / (1 - leverages)
        return fitted, np.maximum(np.sqrt(variances), 1e-8 * self.scale), np.empty((len(fitted), 0))


def make_grouped_likelihood(
    training: Problem, exog: Floats, inspection: Inspection, model: MixedModel
) -> tuple[RowLikelihood, TrainedRows]:
    """As `make_row_likelihood`, for a mixed `model`."""
    plain = make_row_likelihood(training, exog, inspection, model.coefficients, has_factor_covariance=False)[0]
    variables = model.classify(training)
    parts = model.uncertainty(training, variables)
    fitted = model.predict_from(training, variables).means
    trained = TrainedRows(
        whitened=np.empty((len(fitted), 0)),
        leverages=ratio(parts.mean_variances, parts.error_variances).mean(1),
        pulls=fitted - inspection.diagnostics.expected[:, -fitted.shape[1] :],
    )
    return GroupedRowLikelihood(**vars(plain), model=model), trained
