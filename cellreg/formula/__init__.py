"""From a formula and a data frame to labelled float arrays. This is the only package that imports patsy.

`syntax` and `terms` turn the text into terms. `conversion` and `frames` read the columns, `factors` evaluates the
expressions, `coding` multiplies them into design columns, and `roles` says how the engine must treat each. `build` runs
those steps once, and the resulting `Design` repeats them on new rows. `random_build` and `random_design` do the same
for the random terms.

On the way, `admission` refuses what cannot be fitted, `spreadsheet` looks for totals, codes and misspellings, and
`nonlinear` and `frequencies` warn if the user seems to mean another model.
"""

from cellreg.formula.build import from_arrays, from_formula
from cellreg.formula.constraints import parse_constraints
from cellreg.formula.design import Design
from cellreg.formula.sampling import Sampling
from cellreg.formula.tables import Layout, Table

__all__ = ["Design", "Layout", "Sampling", "Table", "from_arrays", "from_formula", "parse_constraints"]
