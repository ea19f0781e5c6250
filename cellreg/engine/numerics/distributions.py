"""Normal and chi-squared functions. SciPy loads on first use, which keeps `import cellreg` quick."""

from typing import Any

CELL_CUTOFF = 2.5758293035489  # sqrt of the 0.99 quantile of chi-squared with one degree of freedom


def _special() -> Any:
    from scipy import special

    return special


def chi2_quantile(df: Any, level: Any) -> Any:
    """Quantile of the chi-squared distribution."""
    return 2 * _special().gammaincinv(df / 2, level)


def chi2_cdf(df: Any, value: Any) -> Any:
    """Distribution function of the chi-squared distribution."""
    return _special().gammainc(df / 2, value / 2)


def normal_quantile(level: Any) -> Any:
    """Quantile of the standard normal distribution."""
    return _special().ndtri(level)


def normal_cdf(value: Any) -> Any:
    """Distribution function of the standard normal distribution."""
    return _special().ndtr(value)


def binomial_tail(count: Any, trials: Any, rate: Any) -> Any:
    """The probability of `count` or more successes; 1 where `count` is 0."""
    tail = _special().betainc(count + (count == 0), trials - count + 1, rate)
    return tail * (count > 0) + (count == 0)


def logistic(value: Any) -> Any:
    """From log odds to a probability."""
    return _special().expit(value)


def log_gamma(value: Any) -> Any:
    """The logarithm of the gamma function."""
    return _special().gammaln(value)


def t_quantile(df: Any, level: Any) -> Any:
    """Quantile of Student's t distribution."""
    return _special().stdtrit(df, level)


def t_cdf(df: Any, value: Any) -> Any:
    """Distribution function of Student's t distribution."""
    return _special().stdtr(df, value)


def f_quantile(top: Any, bottom: Any, level: Any) -> Any:
    """Quantile of the F distribution with these degrees of freedom."""
    return _special().fdtri(top, bottom, level)


def f_tail(top: Any, bottom: Any, value: Any) -> Any:
    """The probability that the F distribution exceeds `value`."""
    return _special().fdtrc(top, bottom, value)
