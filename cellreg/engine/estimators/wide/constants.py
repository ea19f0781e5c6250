"""The constants of docs/wide.md. *Chosen* ones were set by judgement, *derived* ones follow from a distribution."""

# Which tables have many responses
FEWEST_MANY = 10  # chosen: above this, responses are many if they outnumber half the rows
ALWAYS_MANY = 100  # chosen: above this, they are many whatever the number of rows
LEAST_SPARE = 3  # chosen: residual degrees of freedom
MOST_TERMS = 200  # chosen: design columns

# A response cell (W1)
OUTLIER_SCALE = 5.0  # chosen: of the Cauchy distribution of an outlier's error, in standard deviations of a clean one
LIGHTEST_TAILS = 30.0  # chosen: the degrees of freedom of a clean error, however well its variance is known
FIRST_RATE = 0.02  # chosen: the proportion of outliers from which its estimate starts
LEAST_RATE = 0.002  # chosen: the lower bound of that estimate
MOST_RATE = 0.2  # chosen: its upper bound
START_HALF_WIDTH = 2.5  # chosen: in standard deviations of the error, where an initial weight is a half
MARGINAL_HALF_WIDTH = 5.0  # chosen: the same in standard deviations of the column
EXCESS_OUTLIERS_LEVEL = 0.001  # chosen: of the test that a response has too many outliers for them to be errors
START_ROUNDS = 4  # chosen for speed: of step 2
ROUNDS = 3  # chosen for speed: of step 3

# A row (W2)
MIN_ROW_SCALE = 0.5  # chosen: relative to the median row
NOISY_ROW = 1.5, 2.5  # chosen: the relative scales between which a row comes to be weighted by its precision
GROSS_ROW = 4.0  # chosen: the scale from which that is so even if the row is not noisy without the design
CLEAR_ROW = 3.0  # chosen: in standard errors, from which one row's log scale counts though the others are alike
MOST_FACTORS = 20  # chosen
ROWS_PER_FACTOR = 10  # chosen
PROXIES = 4  # chosen: the responses' principal components that help to classify the predictors' cells

# The typical row (W7), (W8)
TAIL_ROWS = 300  # chosen: a response with fewer cells borrows the rest; 1 / df then has a standard error near 0.05
SHORT_PASSES = 3  # chosen for speed: that estimate the variance function and the degrees of freedom
LONG_PASSES = 8  # chosen for speed: the same in a long table
LEAST_SLOPE = 0.1  # chosen: of the mean derivative of the score, which is above 0.6 for any t distribution here
LONG_ROWS = 150  # chosen: from here the standard errors are small enough for the further passes to matter
