"""The notes and caveats on a mixed model's groups."""

import numpy as np

from cellreg.engine.estimators.mixed.model import GroupEffects
from cellreg.engine.numerics.univariate import MAD_FACTOR
from cellreg.fitted import Fit, variable_names
from cellreg.formula.checks import listing

FAR_SLOPE = 10.0  # in robust standard deviations; such a row has the leverage of 100 others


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
                "neither the variances nor the effects between groups. caterpillar_plot() shows them. If they "
                "belong to the population, give their responses as verified."
            )
        notes += [f"For {listing(responses, 4)}, {text}" for text, responses in singular.items()]
    donors = {} if fit.table.groups is None else fit.table.groups.donors
    if donors:
        counts = ", ".join(f"{np.count_nonzero(rows >= 0):,} in '{name}'" for name, rows in donors.items())
        notes.append(f"Missing or differing values were taken from the other rows of their groups: {counts}.")
    return notes


def group_caveats(fit: Fit) -> list[str]:
    """Of far values in a random slope that nothing screens, since its variable is no fixed effect."""
    random = fit.design.random
    if random is None or fit.table.groups is None:
        return []
    screened = set(variable_names(fit.design.layout))
    caveats = []
    for factor, values in zip(random.factors, fit.table.groups.values, strict=True):
        if factor.kind != "number" or not screened.isdisjoint([factor.label, *factor.columns.values()]):
            continue
        column = values[fit.table.used, 0]
        offsets = np.abs(column - np.nanmedian(column))
        if np.nanmax(offsets) > FAR_SLOPE * MAD_FACTOR * np.median(offsets[offsets > 0]):
            caveats.append(
                f"The random slope '{factor.label}' has the far value {column[np.nanargmax(offsets)]:g}, which may "
                "decide its variance. It is not screened for outliers, as a continuous fixed effect is. Correct the "
                "value, or add the variable to the fixed effects."
            )
    return caveats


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
