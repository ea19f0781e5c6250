"""Checks of a fit's assumptions. They lead to a warning or to another estimator, and change no number."""
