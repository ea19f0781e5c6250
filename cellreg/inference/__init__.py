"""Intervals and tests from a sampling distribution, on arrays."""
