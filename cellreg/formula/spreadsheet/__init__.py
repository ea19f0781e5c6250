"""Heuristics for what spreadsheets hold besides data. This is data cleaning, and knows nothing of models.

The rest of the package imports only the names below. Each check warns or refuses, and none changes the user's data.

- `warn_of_totals`: rows of totals, subtotals or means.
- `find_missing_codes`: numbers such as -9 or 999 that stand for a missing value.
- `refuse_numbers_as_text`: numbers that were read as text, such as "1,5" or "<0.1".
- `warn_of_misspellings`: rare levels that look like a misspelling of a common one.
"""

from cellreg.formula.spreadsheet.missing_codes import find_missing_codes
from cellreg.formula.spreadsheet.misspellings import warn_of_misspellings
from cellreg.formula.spreadsheet.number_text import parses_as_number, refuse_numbers_as_text
from cellreg.formula.spreadsheet.totals import warn_of_totals

__all__ = ["find_missing_codes", "parses_as_number", "refuse_numbers_as_text", "warn_of_misspellings", "warn_of_totals"]
