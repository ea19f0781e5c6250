"""The diagnostics of rows that were not in the fit. docs/new-rows.md states the rules.

Whatever must be estimated comes from the training rows, so a row's result does not depend on the other new rows. It
is all derived from what a saved fit holds.
"""
