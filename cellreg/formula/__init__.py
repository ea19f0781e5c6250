"""Formulas and data frames: the only importer of patsy."""
