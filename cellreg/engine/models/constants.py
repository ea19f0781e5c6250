"""The refinement's constants, each with its origin. The equations are those of docs/refinement.md.

*Derived* ones follow from a distribution. *Chosen* ones were set by judgement and not tuned. *Tuned* ones were set on
the paper's design or on real tables; docs/refinement.md has what the mechanisms behind them buy. Guards against
rounding and overflow stay beside their use.
"""

import numpy as np

# The predictors' shapes, g in (1)
TIED_PROPORTION = 0.2  # chosen: a value this common says nothing about the spread of the others
TIED_SCORE = 2.0  # chosen: the farthest that a heap's score lies, well inside the suspects' cutoff
OUTERMOST_SCORE = 1.6  # derived: of the last quantile that is fitted; 5% of bad cells on one side stay beyond it
ROWS_BEYOND = 4  # chosen: in a short column, the least number of rows beyond that quantile
CLEAR_CURVATURE = 2.1  # derived: three times the 0.7 of a quantile's standard error that a fitted line leaves
BLUNT_END = 0.02  # chosen: the chance that a Gaussian column ends as near its centre, below which a short one bends
CURVATURES = np.array([0, 0.1, 0.2, 0.3, 0.45, 0.6, 0.8, 1, 1.25, 1.5, 1.8, 2.2])  # a grid; a lognormal's is its log sd

# Their joint model (1)
GOOD_DF = 30  # chosen: of a good score about its conditional mean, whose variance is itself estimated
NUGGET = 0.005  # tuned on spectra: added to each variance, so that a tenth of a deviation is never an outlier
LEAST_LEFT = 0.1  # chosen: of one less a row's leverage
MOST_FILL_COLUMNS = 200  # chosen for speed: that help to fill a gap in a discrete column

# The errors (2)
INVERSE_DFS = np.array([0.001, 0.03, 0.07, 0.11, 0.17, 0.24, 0.31, 0.4])  # a grid, from Gaussian tails to 2.5 df
TAIL_PRIOR = 12.0  # chosen: the log prior falls by this times 1 / df, so few rows lean toward moderate tails
SOFTENING, SENSITIVITY = 0.25, 0.7  # derived: log(|z| + 0.25) of a Gaussian z grows by 0.7 of the log of its scale
VARIANCE_TEST_LEVEL = 1 - 0.05 / 3  # derived, for three tests: a trend counts by how far its test passes this quantile
NEAR_ENOUGH = 5.0  # chosen: in deviations, up to which a bad response still counts toward the spread
LONG_TAILS = 0.25, 0.35  # tuned on random arms: 1 / df, between which farther ones come to count, as if that near
ROWS_PER_LEVEL = 4  # chosen: with fewer for each discrete column, those columns' spreads are not asked
PLENTY = 12  # chosen: rows for each column, from which all columns' spreads are asked and no penalty is needed
WIDEST = 2.5  # chosen: the log of a row's scale over the typical one

# Coarse responses
LIMIT_SHARE = 0.05  # chosen: of the rows at the least or the greatest value, from which that may be a limit
NEAR = 1.9  # tuned: in the other values' deviations; a heap farther off is a limit only if a predictor explains it
DISCRETE_STEP = 0.25  # chosen: a rounding step, over the response's spread
DISCRETE_SCALE = 0.8  # tuned: of its first value, the least error scale of a coarse response
CLEAR = 4.0  # chosen: in standard errors, for a finding that changes the model or warns; many columns are asked

# Bad cells and rows (3), (4)
BAD_RATE = 0.01  # chosen: of a predictor's cells, before its own shift is learnt
CANDIDATE_LOG_ODDS = -3.3  # derived: the log odds at 2.75 deviations in a Gaussian column; 0.6% of good cells are asked
REMOTE = 16.0  # tuned: in a bent column's widths; a cell so far out has the leverage of 250 others, and is always asked
MOST_ODDS = 4.0  # tuned: the predictors alone never settle that a cell is bad, since the responses may confirm it
TABLE_SHIFT_SD, COLUMN_SHIFT_SD = 2.0, 1.5  # chosen: the priors of the table's shift, and of a column's about that
SHARP = 0.8  # derived: the density of a clump, per deviation; a skewed column's tail stays below it, a point has 2.7
SPIKE = 1.5  # derived: a column's density over that nearby; a Gaussian's peak has 1.1, and a lone point 4.5
ROW_SCALES = np.array([1.3, 5.0])  # chosen: a bad row's standardised responses are t with 2 df, of either scale
MOST_ROW_ODDS = 6.0  # chosen: what many bad predictors may add to a row's log odds
STICKY = 0.8  # tuned: log odds, for each response but one, that a bad row stays bad

# The posterior (5)
LEAST_SHARE = 0.01  # chosen for speed: a reading less likely than this is dropped
MOST_FLIPS = 3  # chosen for speed: of each kind, for one row in one round
SETTLED_ODDS = 4.5  # derived from LEAST_SHARE: beyond it the other reading of a response is not tried
MOST_EVIDENCE = 12.0  # chosen: the log likelihood ratio that one row's responses can give

# The estimating equations (6), (7)
LEVERAGE_BOUND = 3.0  # tuned: a kept suspect has half its weight at this chance times squared distance
LEAST_RISK = 0.08  # tuned: that chance, however often the responses have confirmed the column's suspects
TEMPERED = 1.2  # tuned: the power of a row's spread in its weight; 2 is the likelihood's
TOLERANCE = 0.02  # chosen: of the last step, in standard errors
PASS_TOLERANCE = 0.15  # chosen: the same for a pass, which learns all else anew
LOG_SCALE_TOLERANCE = 0.05  # chosen: of a pass's mean absolute change in the rows' log scales
INVERSE_DF_TOLERANCE = 0.15 / 8  # chosen: of its change in 1 / df, in a short table
SHAPE_PASSES = 2  # chosen: that learn the shapes; later a cell at the edge could switch a bend on and off for ever
UNDAMPED_PASSES = 8  # chosen: 97% of the census's fits have converged by then
MOST_PASSES = 60  # chosen: the slowest of the others that converges takes 40
MOST_STEPS = 150  # chosen: of the last solution of (6)

# The sandwich (8)
MOST_LOSS = 0.6  # chosen: of the information in any direction, that the doubt about one row may take
FEWEST_DF, MOST_DF = 10, 1000  # chosen: the range of Satterthwaite's degrees of freedom
MOST_SERIES = 19  # chosen: more clusters are enough to be taken whole, whatever their times
WINDOW_FACTOR = 14.0  # derived: a window of this times r / (1 - r²) misses a seventh of an autoregression's variance
SMALL_GROUP_FACTOR = (
    4.0  # tuned on random arms: a group's variance is made up by half where the tails make its own vary by 50%
)

# The mean (10), (11)
TAIL_STEPS = 30  # chosen for speed; the chances have settled by then
SKEW_PRIOR, LENGTH_PRIOR = 0.3, 4.0  # tuned on real tables: few rows lean toward a Gaussian
LEAST_RATE = 0.002  # tuned: the prior share of bad responses is this plus that of bad predictors
RATE_ROWS = 300  # tuned: the rows that this prior is worth
BEYOND_LIMIT = 6.0  # chosen: log odds that a value beyond a floor or ceiling adds
TAME = 6.0  # chosen: in deviations, up to which a coarse response is good at first
SOFTNESS = 1.1  # tuned: the weight falls from 1 to 0 between chances of 0.045 and 0.955
SETTLED_BAD = 0.98  # chosen: a cell as likely to be bad adds no doubt
CONCENTRATION_RATIO, CONCENTRATION_LEVEL = (
    3.0,
    0.005,
)  # chosen: a level's rate of outliers over the others', and the test's level
PARTED_SLOPE, PARTED_LEVEL = 1.8, 3.0  # tuned: in the mean's standard errors, from which the two planes part

# The verdicts (9)
CONFIRMING = 6.0  # chosen: a log likelihood ratio, 400 to 1, at which the responses clear a far predictor wholly
CLEARED = 2.5  # chosen: the residual that such a cell is left with, just inside the cutoff
LEAST_SIZE = 0.6  # chosen: of a predictor's residuals, over the deviation that its model gives them
FAR = 3.6  # derived: in deviations, about where a cell turns more likely bad than good at BAD_RATE
CASE_LEVEL = 0.003  # chosen: the chance of as many flagged cells, below which a row is flagged

# The start
MANY_FAR = 0.08  # derived from OUTERMOST_SCORE: of a column; fewer far cells cannot bend its shape
UNUSUAL = 2.5  # tuned: a cluster's count, over that of the suspects on one side of other columns
COMPACT = 0.3  # tuned: its quartile range, over its distance from the other cells; a long tail has more
POINT_MASS_LEVEL = 0.995  # chosen: of the test that the responses follow a clump
TRIMMED = 0.4  # chosen: the share of the rows that a first plane may distrust, and that its score leaves out
CLEARLY_LIKELIER = 0.4  # tuned: in log likelihood per row, what that plane must gain over the one through all rows
FIRST_DF, FIRST_ROW_ODDS = 6.0, 0.02  # chosen; both are then learnt
FIRST_THRESHOLDS = -4.5, -4.5, 0.0  # tuned: log odds, from 2.2 deviations; only the sparse fit screens so strictly
MIN_POINT_MASS_CELLS = 8  # chosen: cells
USUAL_SHARE = 0.2  # chosen: of bad responses, beyond which a fit pays for them in that contest
EXCESS_COST = 60.0  # tuned on clean tables of 12 to 24 rows: the log likelihood that it pays, per unit of that share
SECOND_FIT_LOG_ODDS = (
    3.0  # chosen: the log likelihood, 20 to 1, by which a short table's second fit may trail and still count
)
SECOND_FIT_DISTANCE = 1.5  # chosen: in standard errors of a coefficient, from which it is a rival and not the same fit
