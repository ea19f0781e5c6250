"""The shipped data sets; `cellreg.datasets` loads them."""
