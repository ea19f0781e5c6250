"""The refinement of wide tables, as docs/wide.md states it: many responses, or sparse effects of many predictors."""
