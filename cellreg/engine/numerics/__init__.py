"""Scales, weight functions, ridge paths, conditional normals and fixed points. Nothing here knows an estimator."""
