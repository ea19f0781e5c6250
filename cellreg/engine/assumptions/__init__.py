"""Tests of what the estimators assume. They choose between the two, or lead to a warning, and change no number."""
