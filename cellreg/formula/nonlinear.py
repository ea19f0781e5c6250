"""Formulas that ask for a generalised linear model in R. They can be fitted as linear models, so they get a warning."""

import ast
import re

import numpy as np

from cellreg.errors import warn
from cellreg.formula.checks import listing
from cellreg.formula.factors import Factor

_LOGARITHM = re.compile(r"(?:np\.|numpy\.)?(?:log(?!i)|ln)", re.IGNORECASE)  # log(years), log_pop; not login
_IMPORTS = "import statsmodels.api as sm"


def warn_of_binomial(formula: str | None, responses: list[Factor], endog: np.ndarray) -> None:
    """Warn if ``cbind(a, b)``, with the values `endog` of shape (n, q), holds successes and failures."""
    if formula is None or not re.match(r"\s*cbind\s*\(", formula) or len(responses) != 2 or not _are_counts(endog):
        return
    first, second = responses
    trials = endog.sum(axis=1)
    same_trials = len(np.unique(trials[~np.isnan(trials)])) == 1
    if same_trials or _subtracts(second, first) or _subtracts(first, second):
        warn(
            f"'{first.label}' and '{second.label}' look like successes and failures, but the model is linear: it fits "
            "them as two separate responses, without a logit link. For a binomial (logistic) regression of k "
            f"successes in n trials, use {_IMPORTS}; "
            "sm.GLM.from_formula('k + I(n - k) ~ x', data, family=sm.families.Binomial()).fit(). For differences in "
            "proportions, fit 'I(k / n) ~ x' here, with target='mean'. If two responses are meant, join them with '+'."
        )


def warn_of_poisson(responses: list[Factor], endog: np.ndarray, offsets: list[Factor]) -> None:
    """Warn if a response in `endog`, shape (n, q), is a count and an offset is a logarithm."""
    logarithms = [offset.label for offset in offsets if _LOGARITHM.match(offset.label)]
    if not logarithms:
        return
    counts = [response.label for response, values in zip(responses, endog.T, strict=True) if _are_counts(values)]
    if counts:
        warn(
            f"The counts in {listing(counts, 3)} have the offset '{logarithms[0]}', as in a Poisson regression, but "
            "the model is linear: it has no log link, and subtracts the offset from the counts themselves. For rate "
            f"ratios of counts y over an exposure t, use {_IMPORTS}; "
            "sm.GLM.from_formula('y ~ x', data, family=sm.families.Poisson(), exposure=data['t']).fit(). For "
            "differences in rates, fit 'I(y / t) ~ x' here, with target='mean'."
        )


def _are_counts(values: np.ndarray) -> bool:
    observed = values[~np.isnan(values)]
    return bool(observed.size and (observed >= 0).all() and (observed == np.round(observed)).all())


def _subtracts(difference: Factor, subtrahend: Factor) -> bool:
    """Whether `difference` is written as something minus `subtrahend`, with or without I()."""
    node = ast.parse(difference.code, mode="eval").body
    if isinstance(node, ast.Call) and ast.unparse(node.func) == "I" and node.args:
        node = node.args[0]
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.Sub) and ast.unparse(node.right) == subtrahend.code
