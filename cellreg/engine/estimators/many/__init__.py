"""The fit of many responses; see docs/wide.md."""
