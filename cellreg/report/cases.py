"""The grey scale of casewise outlyingness, common to the outlier map and the cellmap."""

import numpy as np
import pandas as pd

from cellreg.engine.numerics.arrays import Floats

BLACK_FROM = 1.5  # times the cutoff


def case_colours(diagnostics: pd.DataFrame) -> Floats:
    """RGB (n, 3): white up to the total deviation's cutoff, and black from `BLACK_FROM` times that."""
    relative = diagnostics["total_deviation"].to_numpy() / diagnostics.attrs["cutoffs"]["total_deviation"]
    grey = np.clip((BLACK_FROM - np.nan_to_num(relative)) / (BLACK_FROM - 1), 0, 1)
    return np.repeat(grey[:, None], 3, axis=1)
