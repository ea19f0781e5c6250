"""The refinement; see docs/refinement.md."""
