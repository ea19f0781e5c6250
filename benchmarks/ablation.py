"""What each heuristic and special case of the refinement buys, by switching it off alone.

`python benchmarks/ablation.py [--every K] [--replications R] [--seed N] [TEXT ...]`

Each sample is fitted with and without the heuristic. A figure is the mean increase in the logarithm of the error on
uncontaminated new rows when the heuristic is switched off, times 100, with the standard error of that paired
difference. So it is about a percentage, and a positive figure speaks for the heuristic. The samples are:

- clean, contaminated: up to 200 rows of a census table, with a random arm of a fifth of the rows among the predictors,
  as they are and with 5% of the cells contaminated. The error is the mean absolute one.
- short: 20 rows and up to four numeric predictors of such a table, with 3% contaminated.
- mean: as the first, with 2% contaminated and target="mean". The error is the root mean square.
- simulated: eight settings of the paper's design with n = 100 and p = q = 10, and one in which a fifth of the cells
  move by six deviations with random signs. The error is the mean square.

"width" is the increase in the width of the 95% intervals for the placebo and the arm, whose true coefficients are 0,
over the census's samples. "misses" is that in the share of those intervals that exclude 0, in percentage points.
"changed" counts the fits whose output moves at all, and "worse" and "better" those whose error moves by over a tenth.
"""

import argparse
import itertools
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from types import ModuleType
from typing import Any
from unittest import mock

import census
import numpy as np
import pandas as pd
from designs import design, show

from cellreg import CellRegError, cellmr
from cellreg.engine.estimators.refined import fit as estimator
from cellreg.engine.estimators.refined import sandwich, solve, state, targets
from cellreg.engine.estimators.refined.start import comparison, joint
from cellreg.engine.estimators.refined.start import point_masses as point_masses
from cellreg.engine.estimators.refined.start import regression as plane
from cellreg.engine.models import candidates as candidates
from cellreg.engine.models import contamination as bad_cells
from cellreg.engine.models import degrees_of_freedom, gaussian, predictors
from cellreg.engine.models import johnson as tails
from cellreg.engine.models import transforms as transforms
from cellreg.engine.models import variance as spread
from cellreg.engine.screening import shifted
from cellreg.simulate import Sample, paper_design

Name = tuple[ModuleType | type, str]
ALPHA = 0.05
ARM_SHARE = 0.2
SHORT_ROWS = 20
SUITES = ("clean", "contaminated", "short", "mean", "simulated")
PAPER_SETTINGS = [
    {"scenario": "clean"},
    *({"scenario": "cellwise", "gamma": gamma} for gamma in (2, 3, 8)),
    *({"scenario": "casewise", "gamma": gamma} for gamma in (1, 2, 6)),
    {"scenario": "mixed", "gamma": 4, "missing": 0.1},
]


@dataclass(frozen=True)
class Switch:
    """A heuristic, and the replacements that switch it off.

    If it acts only through the functions `within`, a sample on which they return the same is not fitted again.
    """

    name: str
    patches: dict[Name, Any]
    within: list[Name] = field(default_factory=list)

    @contextmanager
    def off(self) -> Iterator[None]:
        with ExitStack() as stack:
            for (owner, attribute), value in self.patches.items():
                stack.enter_context(mock.patch.object(owner, attribute, value))
            yield


def replacing(name: str, owner: ModuleType, function: str, replacement: Callable[..., Any]) -> Switch:
    return Switch(name, {(owner, function): replacement}, [(owner, function)])


def without_response_clumps(values: Any, outlier_prob: Any, kept: Any, has_point_mass: Any, scale: Any = None) -> Any:
    """The start gives a `scale` only for the responses."""
    return bad_cells.fit_contamination(values, outlier_prob, kept, has_point_mass & (scale is None), scale)


def without_rounding_floor(fit: state.State, inverses: Any, linearise: Any = sandwich.linearise) -> Any:
    return linearise(replace(fit, scale=replace(fit.scale, rounding=0 * fit.scale.rounding)), inverses)


def without_slips(self: tails.Tails, cells: tails.ScaledCells, outlier_prob: Any = tails.Tails.outlier_prob) -> Any:
    """All contamination then comes from the wide density."""
    return outlier_prob(self, replace(cells, slipped=cells.slipped + 1e100, wide=cells.wide + np.log(2)))


SHAPES = [(plane, "fit_transforms"), (solve, "fit_transforms")]
CONTAMINATION = [(plane, "fit_contamination"), (solve, "fit_contamination")]
BAD_ROWS = [(state, "log_bad_rows")]
CONTEST = [(plane, "clearly_likelier"), (estimator, "choose_fit")]
SUSPECTS = [(plane, "find_candidates"), (solve, "find_candidates")]
SWITCHES = [
    # The start
    replacing("cellCov among the screenings", joint, "_likeliest", lambda z, found: found[1]),
    replacing("the strict filter among the screenings", joint, "_likeliest", lambda z, found: found[0]),
    replacing("far cells that all columns share", joint, "_shared_far", lambda sizes: sizes < 0),
    replacing("the shifted rows", joint, "find_shift", lambda *_: None),
    Switch("they must be separate", {(shifted, "MAX_BETWEEN"): np.inf}, [(joint, "find_shift")]),
    replacing(
        "multiplicative errors", plane, "find_rescaled", lambda fit, y: (None, np.zeros(fit.variables.shape, bool))
    ),
    replacing(
        "point masses among the predictors", plane, "outlying_point_masses", lambda fit, cells: cells.any(0) & False
    ),
    replacing(
        "the test that spares genuine point masses", plane, "outlying_point_masses", lambda fit, cells: cells.any(0)
    ),
    replacing("that test pooled over columns", point_masses, "_outlying_together", lambda *_: False),
    replacing("a second population", plane, "find_second_modes", lambda x, _: np.full((2, x.shape[1]), np.nan)),
    replacing("distrust of leverage rows", plane, "_leverage_rows", lambda cells: cells.any(1) & False),
    Switch("the contest of two fits", {(plane, "DISTINCT"): np.inf}),
    Switch("its margin for the fit to all rows", {(comparison, "CLEARLY_LIKELIER"): 0.0}, CONTEST),
    Switch("its cost of many outliers", {(comparison, "EXCESS_COST"): 0.0}, CONTEST),
    replacing("iterating both fits of a short table", estimator, "choose_fit", lambda first, _: (first, None)),
    # The predictors
    Switch("curved normal scores", {(transforms, "CLEAR_CURVATURE"): 1e100, (transforms, "BLUNT_END"): -1.0}, SHAPES),
    Switch("the test that keeps them straight", {(transforms, "CLEAR_CURVATURE"): -1.0}, SHAPES),
    Switch("a short column's blunt end", {(transforms, "BLUNT_END"): -1.0}, SHAPES),
    Switch("a leap in its last quantile", {(transforms, "_without_leaps"): lambda offsets, z: offsets}, SHAPES),
    Switch("point masses", {(transforms, "TIED_PROPORTION"): 2.0}, SHAPES),
    Switch("freezing the scores after two passes", {(solve, "SHAPE_PASSES"): 1000}),
    Switch("the nugget", {(gaussian, "NUGGET"): 1e-8}),
    Switch("a predictor's scale by group", {(predictors, "ROWS_PER_LEVEL"): 0}, [(predictors, "_regress")]),
    # The prior odds
    Switch("the cap on a predictor's odds", {(candidates, "MOST_ODDS"): 50.0}),
    Switch("remote cells as candidates", {(candidates, "REMOTE"): np.inf}, SUSPECTS),
    replacing("the columns' shifts", solve, "learn_shifts", lambda prior, *_: np.zeros(prior.shape[1])),
    replacing(
        "their limit by the count of outliers", solve, "learn_shifts", lambda *given: bad_cells.learn_shifts(*given[:3])
    ),
    Switch("the limit of the responses' rate", {(solve, "MAX_RATE"): 1.0}),
    replacing("point masses among the responses", plane, "fit_contamination", without_response_clumps),
    Switch("a point mass must stand out", {(bad_cells, "SPIKE"): -np.inf}, CONTAMINATION),
    Switch("row odds from many bad predictors", {(bad_cells, "MOST_ROW_ODDS"): 0.0}, BAD_ROWS),
    Switch("row odds from the pass before", {(bad_cells, "STICKY"): 0.0}, BAD_ROWS),
    # The errors and the estimating equations
    Switch("the scale function", {(spread, "WIDEST"): 0.0}, [(spread.VarianceFunction, "at")]),
    replacing("moderate outliers count toward it", solve, "_moderate_outliers", np.zeros_like),
    replacing("all outliers do under heavy tails", solve, "_heavy_tailed", lambda df: 0.0),
    replacing("shifted rows do not", solve, "_not_shifted", lambda fit: np.ones_like(fit.kept)),
    Switch("the lack of fit in the weights", {(solve, "LACK_OF_FIT_WEIGHT"): 0.0}),
    Switch("tempered weights", {(state, "TEMPERED"): 2.0}, [(state.State, "with_variance_function")]),
    Switch("the prior on the degrees of freedom", {(degrees_of_freedom, "TAIL_PRIOR"): 0.0}),
    Switch("the leverage bound", {(candidates, "LEVERAGE_BOUND"): np.inf, (targets, "LEVERAGE_BOUND"): np.inf}),
    Switch("its least probability", {(candidates, "LEAST_RISK"): 0.0}),
    Switch("a discrete response's least scale", {(plane, "DISCRETE_SCALE"): 0.0}, [(plane, "_first_regressions")]),
    # The mean
    Switch("slipped decimal points", {(tails.Tails, "outlier_prob"): without_slips}, [(tails.Tails, "outlier_prob")]),
    Switch("the gradual rejection", {(targets, "SOFTNESS"): 1e9}, [(targets.Mean, "weigh")]),
    Switch("a discrete response's lenient start", {(targets, "TAME"): 0.0}, [(estimator, "fit_mean")]),
    Switch("odds beyond a floor or ceiling", {(targets, "BEYOND_LIMIT"): 0.0}, [(targets.ErrorScale, "measure")]),
    replacing("outliers that gather in one level stay", targets, "find_concentrations", lambda *_: []),
    # The covariance
    Switch("the variance of uncertain rejections", {(targets, "SETTLED_BAD"): 0.0}, [(targets.Mean, "weigh")]),
    Switch("the small-group term (14)", {(sandwich, "SMALL_GROUP_FACTOR"): 0.0}, [(sandwich, "small_group_term")]),
    Switch("the cap on a row's loss of information", {(sandwich, "MOST_LOSS"): 1e100}, [(sandwich, "linearise")]),
    replacing("the floor for rounding", sandwich, "linearise", without_rounding_floor),
]


@dataclass(frozen=True)
class Outcome:
    log_error: float
    limits: np.ndarray  # (terms, 2) of the intervals whose true coefficient is 0

    @property
    def widths(self) -> np.ndarray:
        return self.limits[:, 1] - self.limits[:, 0]

    @property
    def misses(self) -> np.ndarray:
        return (self.limits[:, 0] > 0) | (self.limits[:, 1] < 0)


@dataclass(frozen=True)
class Trial:
    suite: str
    run: Callable[[], Outcome]


def fit_table(table: census.Table, rows: pd.DataFrame, target: str) -> Outcome:
    fit = cellmr(table.formula, rows, method="refined", target=target)
    errors = table.errors(fit.params["y"])
    error = np.sqrt(np.mean(errors**2)) if target == "mean" else errors.abs().mean()
    limits = fit.conf_int(ALPHA).loc["y"].filter(regex="placebo|g_arm", axis=0)
    return Outcome(log_error=float(np.log(error)), limits=limits.to_numpy())


def fit_simulated(sample: Sample) -> Outcome:
    fit = cellmr(sample.formula, sample.data, method="refined")
    return Outcome(log_error=float(np.log(sample.error(fit.params))), limits=np.empty((0, 2)))


def make_trials(every: int, replications: int, seed: int) -> Iterator[Trial]:
    for entry in census.listing(every):
        rng = census.generator(entry, seed)
        table = census.load(entry, rng)
        arm = pd.Categorical(np.where(rng.random(len(table.data)) < ARM_SHARE, "treated", "control"))
        armed = replace(table, data=table.data.assign(g_arm=arm))
        short = replace(table, data=table.data.filter(["y", "x0", "x1", "x2", "placebo"]), n=SHORT_ROWS)
        for suite, chosen, rate, target in (
            ("clean", armed, 0.0, "auto"),
            ("contaminated", armed, 0.05, "auto"),
            ("short", short, 0.03, "auto"),
            ("mean", armed, 0.02, "mean"),
        ):
            yield Trial(suite, partial(fit_table, chosen, chosen.contaminate(chosen.rows, rate, rng), target))
    seeds = itertools.count(1000 * seed)
    for _ in range(replications):
        samples = [paper_design(100, 10, random_state=next(seeds), **setting) for setting in PAPER_SETTINGS]
        samples.append(design(100, 10, 3, "chain", next(seeds), cells=0.2))
        yield from (Trial("simulated", partial(fit_simulated, sample)) for sample in samples)


def same(first: Any, second: Any) -> bool:
    """Whether two results are equal, down to their fields."""
    if first is second:
        return True
    if isinstance(first, tuple | list):
        return len(first) == len(second) and all(map(same, first, second))
    if hasattr(first, "__dataclass_fields__"):
        names = first.__dataclass_fields__
        return type(first) is type(second) and all(same(getattr(first, each), getattr(second, each)) for each in names)
    return np.asarray(first).tobytes() == np.asarray(second).tobytes()


def baseline(trial: Trial, switches: list[Switch]) -> tuple[Outcome, set[str]]:
    """The outcome with every heuristic, and the names of those that may have acted."""
    calls = defaultdict(list)

    def recording(name: Name) -> Callable[..., Any]:
        function = getattr(*name)

        def record(*arguments: Any) -> Any:
            calls[name].append((arguments, function(*arguments)))
            return calls[name][-1][1]

        return record

    with Switch("recording", {name: recording(name) for each in switches for name in each.within}).off():
        outcome = trial.run()
    acted = set()
    for switch in switches:
        with switch.off():
            unchanged = (
                same(result, getattr(*name)(*given)) for name in switch.within for given, result in calls[name]
            )
            if not switch.within or not all(unchanged):
                acted.add(switch.name)
    return outcome, acted


def mean_and_error(values: list[float]) -> str:
    percent = 100 * np.array(values)
    if not percent.any():
        return "0"
    return f"{percent.mean():+.1f} ± {percent.std(ddof=1) / np.sqrt(len(percent)):.1f}"


def compare(switch: Switch, fitted: list[tuple[Trial, Outcome, set[str]]]) -> dict[str, Any]:
    """One row of the table."""
    increases = defaultdict(list)
    counts = dict.fromkeys(("changed", "worse", "better"), 0)
    for trial, before, acted in fitted:
        with switch.off():
            after = trial.run() if switch.name in acted else before
        increase = after.log_error - before.log_error
        increases[trial.suite].append(increase)
        if len(before.limits):
            increases["width"].append(np.mean(np.log(after.widths / before.widths)))
            increases["misses"].append(after.misses.mean() - before.misses.mean())
        counts["changed"] += abs(increase) > 1e-6 or not np.allclose(after.widths, before.widths, rtol=1e-4, atol=0)
        counts["worse"] += increase > np.log(1.1)
        counts["better"] += increase < -np.log(1.1)
    figures = {column: mean_and_error(increases[column]) for column in (*SUITES, "width", "misses")}
    return {"switched off": switch.name} | figures | counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("texts", nargs="*", metavar="TEXT", help="run the heuristics whose name contains one of these")
    parser.add_argument("--every", type=int, default=1, metavar="K", help="use every K-th table of the census")
    parser.add_argument("--replications", type=int, default=10, metavar="R", help="of each simulated setting")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    switches = [each for each in SWITCHES if any(text in each.name for text in arguments.texts or [""])]
    warnings.simplefilter("ignore")
    fitted = []
    refused = 0
    for trial in make_trials(arguments.every, arguments.replications, arguments.seed):
        try:
            fitted.append((trial, *baseline(trial, switches)))
        except CellRegError:  # as where a predictor is constant in 20 rows
            refused += 1
    sizes = ", ".join(f"{sum(trial.suite == suite for trial, *_ in fitted)} {suite}" for suite in SUITES)
    print(f"{len(fitted)} samples: {sizes}. Another {refused} could not be fitted.")
    show(compare(switch, fitted) for switch in switches)


if __name__ == "__main__":
    main()
