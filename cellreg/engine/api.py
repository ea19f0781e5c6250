"""The interface of an estimator. docs/architecture.md says how to add one."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

from cellreg.engine.diagnostics.builder import Inspection
from cellreg.engine.distribution import Bootstrap
from cellreg.engine.estimate import Estimate
from cellreg.engine.estimators.refined.reference import Reference
from cellreg.engine.problem import Options, Problem
from cellreg.parallel import Workers


class FittedModel(Protocol):
    """A fit whose later stages can still be run."""

    @property
    def estimate(self) -> Estimate:
        """The coefficients and the tuning, with the findings that only this estimator can make."""

    @property
    def reference(self) -> Reference | None:
        """The refinement of all or a part of the problem, on which the common checks run; None if there is none."""

    def distribution(self, workers: Workers) -> Bootstrap:
        """The sampling distribution of the coefficients."""

    def inspect(self) -> Inspection:
        """The cleaned rows, their diagnostics, and a cleaner for new rows."""


class FitFunction(Protocol):
    def __call__(self, problem: Problem, options: Options, workers: Workers) -> FittedModel: ...


class SizeCheck(Protocol):
    def __call__(self, problem: Problem, options: Options) -> None:
        """Raise a `CellRegError` if the problem is too large, or too small, for the estimator."""


@dataclass(frozen=True)
class Estimator:
    """An estimator, and all that the rest of the package may know about it.

    Attributes
    ----------
    name : str
        As in `Estimate.estimator`, and in saved files.
    method : "cellMR", "refined" or "paper"
        The value of `CellMRResults.method`.
    label, description : str
        For the summary's header, and a sentence for its first note.
    supports : frozenset of str
        The options and the kinds of data that it takes, out of `select.FEATURES`. Any other is refused in words.
    fit, check_size : callable
    refusal : str
        The message for a feature that it does not take, with {} for the feature.
    remedies : mapping
        What follows that message, by feature, where the remedies differ.
    gives_reason : bool
        Whether the note goes on to say why this estimator was chosen.
    assumes_gaussian : bool
        Whether it rests on the paper's model, so that the refinement is the remedy for its failures.
    has_rank : bool
        Whether the rank is a part of its model, which the summary shows.
    is_sparse : bool
        Whether a coefficient of 0 means that its term was not selected.
    """

    name: str
    method: str
    label: str
    description: str
    supports: frozenset[str]
    fit: FitFunction
    check_size: SizeCheck
    refusal: str = "This estimator takes no {}. Leave that out."
    remedies: Mapping[str, str] = field(default_factory=dict)
    gives_reason: bool = False
    assumes_gaussian: bool = False
    has_rank: bool = False
    is_sparse: bool = False
