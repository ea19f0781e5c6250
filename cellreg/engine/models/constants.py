"""The refinement's constants, each with its origin. The equations are those of docs/refinement.md.

*Derived* ones follow from a distribution. *Chosen* ones were set by judgement and not tuned. *Tuned* ones were set on
the paper's design or on real tables; benchmarks/ablation.py measures what the mechanisms behind them buy. A constant
that only one module needs may stand there instead, and guards against rounding and overflow stay beside their use.
"""

import numpy as np

# The predictors' transforms, g in (1)
TIED_PROPORTION = 0.2  # chosen: a value this common says nothing about the scale of the others
TIED_SCORE = 2.0  # chosen: the largest score of a point mass, so that it stays well inside the candidates' cutoff
OUTERMOST_SCORE = 1.6  # derived: of the last quantile that is fitted; 5% of outliers on one side stay beyond it
ROWS_BEYOND = 4  # chosen: the least number of rows beyond that quantile, so that a few outliers cannot set it
CLEAR_CURVATURE = 2.1  # derived: three times the 0.7 of a quantile's standard error that a fitted line leaves
BLUNT_END = 0.02  # chosen: a short column is skewed if a Gaussian one would so rarely end as near its centre
CURVATURES = np.array([0, 0.1, 0.2, 0.3, 0.45, 0.6, 0.8, 1, 1.25, 1.5, 1.8, 2.2])  # a grid; a lognormal's is its log sd

# Their joint model (1)
GOOD_DF = 30  # chosen: of a clean score about its conditional mean, since its variance is itself estimated
NUGGET = 0.005  # tuned on spectra: added to each variance, so that a tenth of a standard deviation is never outlying
LEAST_LEFT = 0.1  # chosen: the floor of one less a row's leverage, so that a leave-one-out residual stays bounded
MOST_FILL_COLUMNS = 200  # chosen for speed: the columns that help to impute a discrete one

# The errors (2)
INVERSE_DFS = np.array([0.001, 0.03, 0.07, 0.11, 0.17, 0.24, 0.31, 0.4])  # a grid, from Gaussian tails to 2.5 df
TAIL_PRIOR = 12.0  # chosen: the log prior falls by this times 1 / df, so that few rows lean toward moderate tails
SOFTENING = 0.25  # chosen: added to an absolute error, whose logarithm would else be ruled by errors near 0
SENSITIVITY = 0.7  # derived: log(|z| + 0.25) of a Gaussian z grows by 0.7 of the log of its scale
VARIANCE_TEST_LEVEL = 1 - 0.05 / 3  # derived, for three tests: a trend counts by how far its test passes this quantile
NEAR_ENOUGH = 5.0  # chosen: in scales; a nearer outlier may be a sign of heteroscedasticity, so it counts toward s
LONG_TAILS = 0.25, 0.35  # tuned on random arms: the range of 1 / df over which farther outliers come to count too
ROWS_PER_LEVEL = 4  # chosen: with fewer rows for each discrete column, the groups' own scales would be noise
PLENTY = 12  # chosen: rows for each column, from which s may follow every column and no penalty is needed
WIDEST = 2.5  # chosen: the largest absolute log relative scale, so that no few rows can take all the weight

# Discrete or rounded responses
LIMIT_SHARE = 0.05  # chosen: the proportion of rows at the least or the greatest value, from which that may be a limit
NEAR = 1.9  # tuned: in the other values' scales; a point mass farther off is a limit only if a predictor explains it
DISCRETE_STEP = 0.25  # chosen: a rounding step, over the response's scale, from which ties distort a robust fit
DISCRETE_SCALE = 0.8  # tuned: the least error scale of such a response, over its first value, lest it collapse on ties
CLEAR = 4.0  # chosen: in standard errors, for a finding that changes the model or warns; many columns are tested

# Contaminated cells and rows (3), (4)
BAD_RATE = 0.01  # chosen: the prior proportion of a predictor's cells that are contaminated, before its shift
CANDIDATE_LOG_ODDS = -3.3  # derived: the log odds at 2.75 sd in a Gaussian column; 0.6% of clean cells are candidates
REMOTE = 16.0  # tuned: in a curved column's widths; such a cell has the leverage of 250 others, so is a candidate
MOST_ODDS = 4.0  # tuned: the predictors alone never settle that a cell is contaminated; the responses may confirm it
TABLE_SHIFT_SD = 2.0  # chosen: the prior of the table's shift, which covers rates from 0.02% to a third
COLUMN_SHIFT_SD = 1.5  # chosen: the prior of a column's shift about the table's, so that columns borrow strength
SHARP = 0.8  # derived: a point mass's density per sd; a skewed column's tail stays below it, and a point has 2.7
SPIKE = 1.5  # derived: a column's density over that nearby; a Gaussian's peak has 1.1, and a lone point 4.5
ROW_SCALES = np.array([1.3, 5.0])  # chosen: of a contaminated row's responses, which are mismatched or else wild
MOST_ROW_ODDS = 6.0  # chosen: what many outlying predictors may add to a row's log odds; its responses can overrule it
STICKY = 0.8  # tuned: log odds, for each response but one, that a contaminated row stays so in the next pass

# The posterior (5)
LEAST_SHARE = 0.01  # chosen for speed: a pattern of smaller posterior probability is dropped
MOST_FLIPS = 3  # chosen for speed: the predictors, and the responses, that one round tries to switch in one row
SETTLED_ODDS = 4.5  # derived from LEAST_SHARE: beyond these log odds, switching a response would be dropped anyway
MOST_EVIDENCE = 12.0  # chosen: the largest log likelihood ratio of one row's responses, so that no row sets a shift

# The estimating equations (6), (7)
LEVERAGE_BOUND = 20.0  # tuned: a retained candidate has half its weight at this probability times squared distance
LEAST_RISK = 0.08  # tuned: the floor of that probability, however often the responses confirm a column's candidates
TEMPERED = 1.2  # tuned: the power of a row's scale in its weight; the likelihood's 2 would let the quietest rows rule
TOLERANCE = 0.02  # chosen: of the last step, in standard errors, which no inference can notice
PASS_TOLERANCE = 0.15  # chosen: the same for a pass, which estimates all else anew and so never settles as closely
LOG_SCALE_TOLERANCE = 0.05  # chosen: of a pass's mean absolute change in the rows' log scales
INVERSE_DF_TOLERANCE = 0.15 / 8  # chosen: of its change in 1 / df, in a short table
SHAPE_PASSES = 2  # chosen: that fit the transforms; later a borderline cell could switch a curvature to and fro
UNDAMPED_PASSES = 8  # chosen: 97% of the census's fits have converged by then
MOST_PASSES = 60  # chosen: the slowest of the others that converges takes 40
MOST_STEPS = 150  # chosen: of the last solution of (6)

# The sandwich (8)
MOST_LOSS = 0.6  # chosen: of the information in any direction, that one row's uncertain pattern may take away
FEWEST_DF = 10  # chosen: the least of Satterthwaite's degrees of freedom, whose estimate is noisy
MOST_DF = 1000  # chosen: the greatest, where t is as good as Gaussian
MOST_SERIES = 19  # chosen: more clusters are enough to be taken whole, whatever their times
WINDOW_FACTOR = 14.0  # derived: a window of this times r / (1 - r²) misses a seventh of an autoregression's variance
SMALL_GROUP_FACTOR = 4.0  # tuned on random arms: half of (14) is added where a group's own variance varies by 50%

# The mean (10), (11)
TAIL_STEPS = 30  # chosen for speed; the outlier probabilities have settled by then
SKEW_PRIOR = 0.3  # tuned on real tables: the prior precision of the skew, so that few rows lean toward symmetry
LENGTH_PRIOR = 4.0  # tuned on real tables: the rate of the tail length's exponential prior, toward a Gaussian
LEAST_RATE = 0.002  # tuned: the prior proportion of contaminated responses is this plus that of the predictors
RATE_ROWS = 300  # tuned: the rows that this prior is worth
BEYOND_LIMIT = 6.0  # chosen: log odds that a value beyond a floor or ceiling adds, since it is all but impossible
TAME = 6.0  # chosen: in scales, up to which a discrete response starts as clean, since its skew is no outlier
SOFTNESS = 1.1  # tuned: the weight falls from 1 to 0 between outlier probabilities of 0.045 and 0.955
SETTLED_BAD = 0.98  # chosen: a cell so probably contaminated adds no classification variance, however far it lies
CONCENTRATION_RATIO = 3.0  # chosen: a level's rate of outliers over the others', so that a long table needs more than p
CONCENTRATION_LEVEL = 0.005  # chosen: of that test, low because a finding changes the fit
PARTED_SLOPE = 1.8  # tuned: in the mean's standard errors, from which a robust slope differs from the mean's
PARTED_LEVEL = 3.0  # tuned: the same for the level of the fitted values

# The classification (9)
CONFIRMING = 6.0  # chosen: a log likelihood ratio, 400 to 1, at which the responses clear an extreme predictor wholly
CLEARED = 2.5  # chosen: the residual that such a cell is left with, just inside the cutoff
LEAST_SIZE = 0.6  # chosen: the least scale of a predictor's residuals, over the one that its model gives them
FAR = 3.6  # derived: in standard deviations, about where a cell turns more probably contaminated than not at BAD_RATE
CASE_LEVEL = 0.003  # chosen: a row is flagged if so many flagged cells are less probable than this

# The start
MANY_FAR = 0.08  # derived from OUTERMOST_SCORE: a smaller proportion of outliers cannot curve a column's transform
UNUSUAL = 2.5  # tuned: a second mode's count, over that of the candidates on one side of other columns
COMPACT = 0.3  # tuned: its interquartile range, over its distance from the other cells; a long tail has more
POINT_MASS_LEVEL = 0.995  # chosen: of the test that the responses follow a point mass, which is then genuine
TRIMMED = 0.4  # chosen: the proportion of rows that an initial fit may leave out, so that a majority remains
CLEARLY_LIKELIER = 0.4  # tuned: in log likelihood per row, what that fit must gain over the one to all rows
FIRST_DF = 6.0  # chosen: moderate tails, which are then estimated
FIRST_ROW_ODDS = 0.02  # chosen: few contaminated rows, which are then estimated
MIN_POINT_MASS_CELLS = 8  # chosen: fewer cells cannot show whether the responses follow them
USUAL_SHARE = 0.2  # chosen: the proportion of outlying responses beyond which an initial fit is penalised
EXCESS_COST = 60.0  # tuned on clean tables of 12 to 24 rows: that penalty in log likelihood, per unit of proportion
SECOND_FIT_LOG_ODDS = 3.0  # chosen: the log likelihood, 20 to 1, by which a short table's second fit may trail
SECOND_FIT_DISTANCE = 1.5  # chosen: in standard errors, from which it is another local optimum and not the same fit
