"""From a formula and a data frame to labelled float arrays. This is the only package that imports patsy.

`syntax` and `terms` turn the text into terms, `frames` reads the columns, `factors` evaluates the expressions, `coding`
multiplies them into design columns, and `roles` says how the engine must treat each. `build` runs those steps once;
the resulting `Design` repeats them on new rows.
"""

from cellreg.formula.build import from_arrays, from_formula
from cellreg.formula.constraints import parse_constraints
from cellreg.formula.design import Design
from cellreg.formula.sampling import Sampling
from cellreg.formula.tables import Layout, Table

__all__ = ["Design", "Layout", "Sampling", "Table", "from_arrays", "from_formula", "parse_constraints"]
