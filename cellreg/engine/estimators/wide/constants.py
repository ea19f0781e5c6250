"""The constants of docs/wide.md. *Chosen* ones were set by judgement, *derived* ones follow from a distribution."""

# Which tables have many responses
FEWEST_MANY, ALWAYS_MANY = 10, 100  # chosen: between these, responses are many if they outnumber half the rows
LEAST_SPARE, MOST_TERMS = 3, 200  # chosen: the residual degrees of freedom, and the design columns

# A response cell (W1)
BAD_SCALE = 5.0  # chosen: of the Cauchy distribution of a bad cell's error, in the good ones' deviations
LIGHTEST_TAILS = 30.0  # chosen: the degrees of freedom of a good error, however well its variance is known
FIRST_RATE, LEAST_RATE, MOST_RATE = 0.02, 0.002, 0.2  # chosen: the share of bad cells, which is learnt
START_REACH = 2.5  # chosen: in deviations of the error, where a first weight halves
MARGIN_REACH = 5.0  # chosen: the same in deviations of the column
CROWD_LEVEL = 0.001  # chosen: the chance of as many bad cells, below which they are the response's own spread
START_ROUNDS, ROUNDS = 4, 3  # chosen for speed

# A row (W2)
QUIETEST = 0.5  # chosen: a row's least relative scale
NOISY_ROW = 1.5, 2.5  # chosen: the relative scales between which a row comes to be weighted by its precision
GROSS_ROW = 4.0  # chosen: the scale from which that is so even if the row is not noisy without the design
CLEAR_ROW = 3.0  # chosen: in standard errors, from which one row's log scale counts though the others are alike
BAD_ROW = 2.5  # chosen: the relative scale of a flagged row
MOST_FACTORS, ROWS_PER_FACTOR = 20, 10  # chosen
PROXIES = 4  # chosen: the responses' components that are asked about a suspect predictor

# The typical row (W7), (W8)
TAIL_ROWS = 300  # chosen: a response with fewer cells borrows the rest; 1 / df then has a standard error near 0.05
SHORT_PASSES, LONG_PASSES = 3, 8  # chosen for speed: that learn the variance function and the degrees of freedom
LEAST_SLOPE = 0.1  # chosen: of the mean derivative of the score, which is above 0.6 for any t distribution here
LONG_ROWS = 150  # chosen: from here the standard errors are small enough for the further passes to matter

# Sparse fits
MOST_CHECKED = 20  # chosen for speed: the selected columns that the reference fit takes
STEP, PATIENCE, SMALLEST = 0.85, 5, 1e-3  # chosen: the path of penalties, and after how many worse ones it ends
ROWS_PER_COLUMN = 4  # chosen: from which the plain refinement gives the first verdicts on the predictors
SPARSE_ROUNDS = 3  # chosen for speed
NEIGHBOURS = 20  # chosen: the columns from which one is predicted
NODE_PENALTY = 1.0  # chosen: that lasso's penalty, over √(log P / n)
