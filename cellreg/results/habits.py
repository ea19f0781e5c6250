"""What to use in place of those members of statsmodels' results that a robust fit of several responses lacks."""

_NO_LIKELIHOOD = "A robust fit has no likelihood to compare. Test a smaller model with compare()."
_OVERALL = "The summary has the test of all slopes; compare('~ 1') returns it."
_VARIANCES = "The errors' variances are on the diagonal of resid_cov."
_OUTLIERS = "Use diagnostics for the rows, and outlying_cells() for the cells."

INSTEAD = {
    "model": "For statsmodels' tables, such as summary_col, give one response, as in res['y'].",
    "rsquared_adj": "Use rsquared, or that of one response, as in res['y'].rsquared_adj.",
    "f_test": "Use wald_test().",
    "compare_f_test": "Use compare().",
    "compare_lr_test": "Use compare().",
    "summary2": "Use summary(), or tidy() for a table.",
    "get_robustcov_results": "The errors allow for heteroscedasticity. For dependent rows give clusters= or time=.",
    "coef_": "Use params, or cellreg.sklearn.CellMRRegressor.",
    "coefficients": "Use params.",
    "residuals": "Use resid.",
    **dict.fromkeys(["aic", "bic", "llf"], _NO_LIKELIHOOD),
    **dict.fromkeys(["fvalue", "f_pvalue"], _OVERALL),
    **dict.fromkeys(["scale", "mse_resid", "ssr"], _VARIANCES),
    **dict.fromkeys(["get_influence", "outlier_test"], _OUTLIERS),
}
