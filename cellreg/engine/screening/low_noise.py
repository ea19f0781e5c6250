"""Spikes in predictors that have almost no noise of their own, such as the channels of a spectrum.

A regression on nearly collinear columns multiplies an error that is tiny on the scale of its column. The general model
of the predictors cannot see such an error, because its transformations and its nugget blur the linear relations. This
model is linear, and estimates the noise from held-out rows. docs/new-rows.md states the algorithm.
"""

from dataclasses import dataclass, replace

import numpy as np

from cellreg.engine.numerics.arrays import Flags, Floats, Indices, diagonal, inverse, ratio, subsample
from cellreg.engine.numerics.conditional import Conditional, Gain, condition, search
from cellreg.engine.numerics.standardise import FARTHEST, positive_scale
from cellreg.engine.numerics.student import t_log_density, t_normal_scores, t_squared_scale
from cellreg.engine.numerics.univariate import MAD_FACTOR, median
from cellreg.engine.screening.blocks import column_blocks

MIN_COLUMNS = 20  # chosen: with fewer, a departure from the other columns may well be what the response depends on
MIN_ROWS = 20  # chosen: fewer cannot calibrate the residuals
MAX_ROWS = 1000  # chosen for speed: that the model is estimated from
LOW_NOISE = 0.07  # derived: the root of the general model's nugget, in the column's standard deviations
MAX_NOISE = 0.25  # chosen: beside low-noise columns, one with more noise is left to the general model
FOLDS = 4
FIRST_RIDGE = 0.1
RIDGE_STEP = 10.0
MAX_STEPS = 11  # the last ridge, 1e-11, is the least that double precision can invert
MIN_PROGRESS = 0.9  # chosen: a step must lower the held-out residuals by a tenth
SPIKE_CUTOFF = 6.0  # chosen: in standard deviations; a smaller error is hardly worse than its imputation's
MARGINAL_CUTOFF = 8.0  # chosen: cells that are this far out in their own column are masked before the search
MAX_SPIKES = 1 / 3  # chosen: the proportion of a row's cells beyond which they are no spikes, and the row is kept
PRIOR_CELLS = 10  # chosen: of the usual size, that count toward a row's noise level
PRIOR_ROWS = 10  # chosen: with the columns' common inflation, that count toward a column's own
LEVEL_ROUNDS = 4  # chosen for speed: a row's noise level about doubles in each
HIGH_SCORE = 5.0  # chosen: the robust z-score of the highest log noise level that the training rows make plausible
OUTSIDE_FACTOR = 2.0  # chosen: a row is outside the model at this times that level, since real levels have a long tail
MIN_IMPLIED = 0.3  # chosen: the least noise over that which a precision implies
DFS = np.array([3.0, 4, 6, 10, 20, 100])  # a grid, for the residuals' tails


@dataclass(frozen=True)
class Spikes:
    """What the model finds in n rows of d columns, in the data's units."""

    expected: Floats  # (n, d) each cell given the row's other cells, without its spikes
    sds: Floats  # (n, d) of a clean cell about that
    residuals: Floats  # (n, d) standard normal in clean cells; NaN where missing
    flags: Flags  # (n, d) the spikes
    classified: Flags  # (n, d) the cells, observed or not, that the model determines precisely enough to decide
    noise_ratio: Floats  # (n,) a row's noise level over the highest that is plausible; above 1 it is outside the model

    def imputed(self, x: Floats) -> Floats:
        """The rows `x` (n, d), with the spikes and the missing values among the classified cells replaced."""
        return np.where(self.flags | (self.classified & np.isnan(x)), self.expected, x)

    def with_held_out(self, held_out: "Spikes") -> "Spikes":
        """For training rows, which fit their own model too well: with the first rows' `held_out` residuals."""
        out = Spikes(**{name: values.copy() for name, values in vars(self).items()})
        first = slice(len(held_out.flags))
        kept = ~self.flags[first] & ~np.isnan(held_out.residuals)
        for name in ("expected", "sds", "residuals"):
            np.copyto(getattr(out, name)[first], getattr(held_out, name), where=kept)
        out.noise_ratio[first] = held_out.noise_ratio
        return out


@dataclass(frozen=True)
class LowNoiseBlock:
    """A Gaussian model of d related columns, in which each row has a noise level of its own."""

    columns: Indices  # (d,) of the table
    centre: Floats  # (d,)
    scale: Floats  # (d,)
    precision: Floats  # (d, d) of the standardised columns
    inflation: Floats  # (d,) the variance of held-out residuals, over that which the precision implies
    covered: Flags  # (d,) the columns whose cells this model classifies; the others only inform it
    df: float  # of the t distribution of the standardised residuals
    size: float  # and its scale
    max_level: float  # the highest plausible noise level of a row

    def find(self, x: Floats, verified: Flags) -> Spikes:
        """Classify the cells of `x` (n, d), each row by itself. A `verified` cell (n, d) is no spike."""
        z = _standardised(x, self.centre, self.scale)
        rows = _Rows(z=z, precisions=self.precision[None], model=np.zeros(len(z), dtype=int), verified=verified)
        start = ~(np.abs(z) <= MARGINAL_CUTOFF) & ~verified | np.isnan(z)
        cells, levels = rows.search_with_levels(start, self.inflation)
        return self.report(z, cells, levels)

    def report(self, z: Floats, cells: Conditional, levels: Floats) -> Spikes:
        """From the conditional moments of the centred rows `z` (n, d), and their noise `levels` (n,)."""
        observed = ~np.isnan(z)
        sds = np.sqrt(cells.variances * self.inflation) * levels[:, None]
        flags = cells.masked & observed
        proportion = ratio(flags.sum(1), observed.sum(1))
        classified = self.covered & (sds < MAX_NOISE) & (proportion <= MAX_SPIKES)[:, None]
        # A row with implausibly much noise is measured against the usual noise, so that its cells show it.
        usual = np.where(levels > self.max_level, levels, 1)[:, None]
        return Spikes(
            expected=self.centre + self.scale * cells.expected,
            sds=self.scale * sds,
            residuals=t_normal_scores((z - cells.expected) * usual / (sds * self.size), self.df),
            flags=flags & classified,
            classified=classified,
            noise_ratio=np.maximum(levels / self.max_level, np.where(proportion > MAX_SPIKES, 1 + proportion, 0)),
        )


@dataclass(frozen=True)
class _Rows:
    """Centred rows, of which row i follows `precisions[model[i]]`."""

    z: Floats  # (n, d)
    precisions: Floats  # (models, d, d)
    model: Indices  # (n,)
    verified: Flags  # (n, d)

    def condition(self, masked: Flags) -> Conditional:
        return condition(self.z, masked, self.precisions, self.model)

    def squares(self, cells: Conditional) -> Floats:
        """The squared standardised residuals (n, d) of the unmasked cells; NaN in the others."""
        return np.where(cells.masked, np.nan, (self.z - cells.expected) ** 2 / cells.variances)

    def search(self, masked: Flags, inflation: Floats, levels: Floats, rows: Indices | slice) -> Conditional:
        """In these `rows`, mask the cells whose residuals exceed the cutoff times their row's noise level (n,)."""
        cost = np.where(self.verified[rows], np.inf, (SPIKE_CUTOFF * levels[rows, None]) ** 2)
        gain = Gain(df=0, inflation=inflation, cost=cost, alone=np.zeros(len(inflation), dtype=bool))
        return search(self.z[rows], masked[rows], self.precisions, self.model[rows], gain)

    def search_with_levels(self, masked: Flags, inflation: Floats) -> tuple[Conditional, Floats]:
        """Alternate between the spikes and the rows' noise levels (n,).

        The levels start at 1 and rise. From above they would stay high, since a spike leaks into every residual.
        """
        levels = np.ones(len(self.z))
        cells = self.search(masked, inflation, levels, slice(None))
        for _ in range(LEVEL_ROUNDS):
            previous = levels
            levels = _levels(self.squares(cells) / inflation)
            rows = np.flatnonzero((levels > 1.1 * np.maximum(previous, 1)) & cells.masked.any(1))
            if not len(rows):
                break
            cells.assign(rows, self.search(cells.masked, inflation, levels, rows))
        return cells, _levels(self.squares(cells) / inflation)


def _standardised(x: Floats, centre: Floats | float, scale: Floats) -> Floats:
    with np.errstate(over="ignore"):
        return np.clip((x - centre) / scale, -FARTHEST, FARTHEST)


def _levels(squares: Floats) -> Floats:
    """Each row's noise level (n,): the root mean of its `squares` (n, d), shrunk toward 1."""
    return np.sqrt((PRIOR_CELLS + np.nansum(squares, 1)) / (PRIOR_CELLS + (~np.isnan(squares)).sum(1)))


def _inflation(squares: Floats) -> Floats:
    """A robust variance (d,) of each column's standardised residuals, from their `squares` (n, d) with NaN."""
    own = np.log(np.fmax(MAD_FACTOR**2 * median(squares.T), 1e-6))
    counts = (~np.isnan(squares)).sum(0)
    return np.exp((counts * own + PRIOR_ROWS * np.median(own)) / (counts + PRIOR_ROWS))


def _moments(filled: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The means (k, d) and covariances (k, d, d) of the rows `filled` (n, d), under each set of `weights` (k, n)."""
    weights = ratio(weights, weights.sum(1, keepdims=True))
    means = weights @ filled
    rooted = (filled - means[:, None]) * np.sqrt(weights)[..., None]
    return means, np.array([each.T @ each for each in rooted])


@dataclass(frozen=True)
class _Step:
    """The held-out classification under one ridge."""

    ridge: float
    rows: _Rows
    means: Floats  # (n, d) by which those rows were centred
    cells: Conditional
    inflation: Floats  # (d,)
    levels: Floats  # (n,)

    @property
    def filled(self) -> Floats:
        return self.means + np.where(self.cells.masked, self.cells.expected, self.rows.z)

    @property
    def weights(self) -> Floats:
        """Of the rows (n,) in the covariance. As under a multivariate t, a noisy row counts less."""
        return (self.cells.masked.mean(1) <= 0.5) / np.maximum(self.levels, 1) ** 2

    @property
    def noise(self) -> Floats:
        """Each column's residual standard deviation (d,)."""
        return np.sqrt(self.inflation / diagonal(self.rows.precisions).mean(0))


def _anneal(z: Floats, verified: Flags) -> _Step:
    """Lower the ridge on the covariance of `z` (n, d) for as long as the held-out residuals shrink.

    Each step uncovers the spikes that the last one's residuals concealed, and imputes them for the next.
    """
    n, d = z.shape
    fold = np.arange(n) % FOLDS
    masked = ~(np.abs(z) <= MARGINAL_CUTOFF) & ~verified | np.isnan(z)
    filled = np.where(masked, 0, z)
    weights = np.ones(n)
    steps: list[_Step] = []
    noises: list[float] = []
    for ridge in FIRST_RIDGE / RIDGE_STEP ** np.arange(MAX_STEPS):
        means, covs = _moments(filled, weights * (fold != np.arange(FOLDS)[:, None]))
        rows = _Rows(z=z - means[fold], precisions=inverse(covs + ridge * np.eye(d)), model=fold, verified=verified)
        inflation = _inflation(rows.squares(rows.condition(masked)))
        cells, levels = rows.search_with_levels(masked, inflation)
        inflation = _inflation(rows.squares(cells))
        step = _Step(ridge=ridge, rows=rows, means=means[fold], cells=cells, inflation=inflation, levels=levels)
        steps.append(step)
        noises.append(float(np.exp(np.log(step.noise).mean())))
        if len(steps) > 1 and not noises[-1] < MIN_PROGRESS * noises[-2]:
            break
        masked = cells.masked
        filled = step.filled
        weights = step.weights
    return steps[int(np.nanargmin(noises))]


def _redundant(precision: Floats, noise: Floats) -> Floats:
    """Each column's residual standard deviation (d,) once the column that tells most about it is left out too.

    Where that is large, as in a single exact relation, a violation cannot be traced to one cell.
    """
    sizes = np.sqrt(np.diag(precision))
    partial = precision / sizes / sizes[:, None] - np.eye(len(sizes))
    # An exact relation has smaller residuals than its ridge implies, which says nothing about the other directions.
    return np.maximum(noise, MIN_IMPLIED / sizes) / np.sqrt(np.maximum(1 - (partial**2).max(1), 1e-16))


def _tails(residuals: Floats) -> tuple[float, float]:
    """The degrees of freedom and the scale of the t distribution that fits these `residuals` (k,) best."""
    squares = residuals[subsample(len(residuals), 5000)] ** 2
    dfs = DFS[:, None]
    variances = t_squared_scale(squares, 1, np.ones(len(squares)), dfs, dfs / (dfs + 2), 1e-4)
    best = (t_log_density(squares / variances, dfs) - np.log(variances) / 2).sum(1).argmax()
    return float(DFS[best]), float(np.sqrt(variances[best, 0]))


def _fit_block(x: Floats, verified: Flags, columns: Indices) -> tuple[LowNoiseBlock, Spikes] | None:
    """The model of `x` (n, d) and its held-out findings; None unless enough columns have low noise."""
    centre = median(x.T)
    scale = positive_scale(x.T - centre[:, None], 1e-300)
    step = _anneal(_standardised(x, centre, scale), verified)
    if (step.noise < LOW_NOISE).sum() < MIN_COLUMNS:
        return None
    (mean,), (cov,) = _moments(step.filled, step.weights[None])
    precision = inverse(cov + step.ridge * np.eye(len(cov)))
    noise = _redundant(precision, step.noise)
    if (noise < LOW_NOISE).sum() < MIN_COLUMNS:
        return None
    squares = step.rows.squares(step.cells) / step.inflation
    levels = _levels(squares)
    logs = np.log(levels)
    highest = np.exp(median(logs) + HIGH_SCORE * MAD_FACTOR * median(np.abs(logs - median(logs))))
    df, size = _tails((np.sqrt(squares) / levels[:, None])[~step.cells.masked])
    block = LowNoiseBlock(
        columns=columns,
        centre=centre + scale * mean,
        scale=scale,
        precision=precision,
        inflation=step.inflation,
        covered=noise < MAX_NOISE,
        df=df,
        size=size,
        max_level=OUTSIDE_FACTOR * float(highest),
    )
    shift = step.means - mean
    held_out = block.report(step.rows.z + shift, replace(step.cells, expected=step.cells.expected + shift), levels)
    # The whole model implies other variances than the folds' do, whereas the held-out residuals are what counts.
    return replace(block, inflation=step.noise**2 * np.diag(precision)), held_out


def _joined(blocks: list[LowNoiseBlock], parts: list[Spikes], shape: tuple[int, ...]) -> Spikes:
    """The findings of the `blocks` in a table of this `shape`, whose other columns are not classified."""
    out = Spikes(
        expected=np.full(shape, np.nan),
        sds=np.full(shape, np.nan),
        residuals=np.full(shape, np.nan),
        flags=np.zeros(shape, dtype=bool),
        classified=np.zeros(shape, dtype=bool),
        noise_ratio=np.max([part.noise_ratio for part in parts], axis=0),
    )
    for block, part in zip(blocks, parts, strict=True):
        for name in ("expected", "sds", "residuals", "flags", "classified"):
            getattr(out, name)[:, block.columns] = getattr(part, name)
    return out


def find_spikes(blocks: list[LowNoiseBlock], x: Floats, verified: Flags) -> Spikes:
    """Classify the cells of any rows `x` (n, m), of which those that are `verified` (n, m) are no spikes."""
    parts = [block.find(x[:, block.columns], verified[:, block.columns]) for block in blocks]
    return _joined(blocks, parts, x.shape)


def fit_low_noise(x: Floats, verified: Flags, p: int) -> tuple[list[LowNoiseBlock], Spikes] | None:
    """Model the groups of columns that predict one another almost exactly; None if there is no such group.

    Parameters
    ----------
    x : ndarray of shape (n, m)
        Columns with NaN, whose rows are in random order.
    verified : ndarray of shape (n, m)
        The cells that are known to be right.
    p : int
        Only so many leading columns are continuous, and take part.

    Returns
    -------
    blocks : list of LowNoiseBlock
    spikes : Spikes
        Of the first `MAX_ROWS` rows, each under a model that was estimated without it.
    """
    if p < MIN_COLUMNS or len(x) < MIN_ROWS:
        return None
    sample = x[:MAX_ROWS, :p]
    offsets = sample - median(sample.T)
    mads = MAD_FACTOR * median(np.abs(offsets).T)
    usable = np.flatnonzero((mads > 0) & ((~np.isnan(sample)).sum(0) >= MIN_ROWS))
    if len(usable) < MIN_COLUMNS:
        return None
    groups = [usable[group] for group in column_blocks(_standardised(offsets[:, usable], 0, mads[usable]))]
    fits = [_fit_block(sample[:, group], verified[:MAX_ROWS, group], group) for group in groups]
    blocks = [each[0] for each in fits if each is not None]
    if not blocks:
        return None
    return blocks, _joined(blocks, [each[1] for each in fits if each is not None], (len(sample), x.shape[1]))
