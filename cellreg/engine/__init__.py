"""The estimator: arrays in, frozen dataclasses out. One module for each named method."""
