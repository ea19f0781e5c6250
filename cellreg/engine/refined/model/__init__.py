"""What the refinement assumes: the predictors' shapes, the chance of a bad cell, and the errors."""
