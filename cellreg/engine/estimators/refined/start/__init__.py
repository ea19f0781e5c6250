"""The starting values of the refinement, and the decisions that are taken once, with them."""
