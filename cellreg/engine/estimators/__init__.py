"""One package for each estimator. `cellreg.engine.select` chooses among them."""
