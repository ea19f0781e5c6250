"""The notes on a mixed model's groups."""

import numpy as np

from cellreg.engine.estimators.mixed.model import GroupEffects
from cellreg.fitted import Fit
from cellreg.formula.checks import listing


def group_notes(fit: Fit) -> list[str]:
    """Of outlying groups, and of variances on the boundary."""
    random = fit.design.random
    if fit.mixed is None or random is None:
        return []
    notes = []
    for place, grouping in enumerate(random.groupings):
        outlying = {}
        singular: dict[str, list[str]] = {}
        for response, fitted in zip(fit.design.layout.responses, fit.mixed.responses, strict=True):
            effects = fitted.groupings[place]
            if (effects.probabilities > 0.5).any():
                outlying[response] = listing(grouping.labels[effects.probabilities > 0.5].tolist(), 6)
            if effects.singular:
                singular.setdefault(_boundary(effects, grouping.name, random.labels(place)), []).append(response)
        if outlying:
            found = "; ".join(f"{levels} for '{response}'" for response, levels in list(outlying.items())[:4])
            more = f"; and others for {len(outlying) - 4} more responses" if len(outlying) > 4 else ""
            notes.append(
                f"Outlying levels of '{grouping.name}': {found}{more}. They have effects of their own, and so move "
                "neither the variances nor the effects between groups. caterpillar_plot() shows them."
            )
        notes += [f"For {listing(responses, 4)}, {text}" for text, responses in singular.items()]
    return notes


def _boundary(effects: GroupEffects, name: str, labels: list[str]) -> str:
    zero = [label for label, variance in zip(labels, np.diag(effects.covariance), strict=True) if variance == 0]
    if zero:
        return (
            f"the variance of {listing(zero)} between the levels of '{name}' is estimated as zero: the groups differ "
            "no more than their errors explain. The fit stands."
        )
    return (
        f"the random effects of '{name}' are estimated as perfectly correlated (a singular fit): the data show fewer "
        "ways in which the groups differ than the term allows. The fit stands, and a simpler term may do."
    )
