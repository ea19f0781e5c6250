"""Simulated spectra, whose channels determine one another to a ten-thousandth of their standard deviation."""

import numpy as np
import pandas as pd

CHANNELS = 40
NOISE = 1e-4


def simulate_spectra(n, rng):
    """Mixtures of eight broad bands, and a response that depends on the differences between their weights."""
    bands = np.exp(-(((np.linspace(0, 1, CHANNELS) - np.linspace(0, 1, 8)[:, None]) / 0.3) ** 2))
    weights = rng.normal(size=(n, 8))
    x = 20 + weights @ bands + NOISE * rng.normal(size=(n, CHANNELS))
    y = weights @ (-1.0) ** np.arange(8) + 0.3 * rng.normal(size=n)
    return pd.DataFrame(x).add_prefix("c"), pd.Series(y, name="y")


def add_spikes(x, rng):
    """The spectra with spikes of 0.04 to 0.2 standard deviations in 3% of their cells, and those cells."""
    hit = rng.random(x.shape) < 0.03
    return x + hit * rng.choice([-1, 1], x.shape) * rng.uniform(0.04, 0.2, x.shape) * x.std().to_numpy(), hit
