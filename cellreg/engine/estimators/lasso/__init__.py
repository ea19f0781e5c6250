"""The lasso and the group lasso; see docs/wide.md."""
