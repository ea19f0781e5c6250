"""The constants of the sparse fit in docs/wide.md. *Chosen* ones were set by judgement, *tuned* ones by simulation."""

MOST_CHECKED = 20  # chosen for speed: the selected columns that the reference fit takes
STEP = 0.85  # chosen: the ratio of a penalty on the path to the one before
SMALLEST = 1e-3  # chosen: the last penalty on the path, over the first
PATIENCE = 5  # chosen: the penalties worse than the best after which the path ends
ROWS_PER_COLUMN = 4  # chosen: from which the unpenalised refinement gives the first classification of the predictors
SPARSE_ROUNDS = 3  # chosen for speed
NEIGHBOURS = 20  # chosen: the columns from which one is predicted
NODE_PENALTY = 1.0  # chosen: that lasso's penalty, over √(log P / n)
