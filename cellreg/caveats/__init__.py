"""What a user must know about a fit, in words.

A *caveat* calls for action: it is issued as a warning, and repeated in the summary. A *note* is only in the summary.
"""

from cellreg.caveats.design import design_caveats, design_notes
from cellreg.caveats.findings import finding_caveats, finding_notes
from cellreg.caveats.groups import group_caveats, group_notes
from cellreg.caveats.inference import bootstrap_caveats
from cellreg.caveats.method import method_caveats, method_note
from cellreg.fitted import Fit

__all__ = ["bootstrap_caveats", "fit_caveats", "fit_notes"]


def fit_caveats(fit: Fit) -> list[str]:
    """The caveats of the estimate."""
    return [*method_caveats(fit), *design_caveats(fit), *group_caveats(fit), *finding_caveats(fit)]


def fit_notes(fit: Fit) -> list[str]:
    """Which estimator ran and why, and what else is worth knowing."""
    return [method_note(fit), *group_notes(fit), *design_notes(fit), *finding_notes(fit)]
