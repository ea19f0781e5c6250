"""The hyperbolic tangent rho, psi and weight functions. The plain functions have the paper's b = 1.5 and c = 4."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cellreg.engine import kernels
from cellreg.engine.numerics.arrays import Floats


@dataclass(frozen=True)
class Tanh:
    """psi(z) is z up to b, then q1 tanh(q2 (c - |z|)) with the sign of z, and 0 from c on."""

    b: float
    c: float
    q1: float
    q2: float

    @classmethod
    def optimal(cls, b: float, c: float) -> "Tanh":
        """With the q1 and q2 of Hampel's optimal V-robust function.

        There q2 = q1 E[psi'] / (2 E[psi²]) at the standard normal distribution, and psi is continuous at b.
        """
        nodes, node_weights = np.polynomial.legendre.leggauss(40)
        half_widths = np.array([[b], [c - b]]) / 2
        z = (np.array([[0], [b]]) + half_widths * (1 + nodes)).ravel()
        masses = (half_widths * node_weights).ravel() * np.exp(-z * z / 2)
        q2 = 1.0
        for _ in range(200):
            q1 = b / math.tanh(q2 * (c - b))
            psi = np.minimum(z, q1 * np.tanh(q2 * (c - z)))
            # By Stein's lemma, E[psi'] = E[z psi]. The geometric mean damps an oscillation.
            q2 = math.sqrt(q2 * q1 * (masses @ (z * psi)) / (2 * masses @ psi**2))
        return cls(b=b, c=c, q1=b / math.tanh(q2 * (c - b)), q2=q2)

    @cached_property
    def rho_max(self) -> float:
        return self.b**2 / 2 + self.q1 / self.q2 * math.log(math.cosh(self.q2 * (self.c - self.b)))

    @cached_property
    def constants(self) -> Floats:
        """As the kernels take them."""
        return np.array([self.b, self.c, self.q1, self.q2, self.rho_max])

    def weight(self, z: Floats) -> Floats:
        """psi(z) / z: 1 up to b, 0 from c on, and 0 for NaN."""
        size = np.abs(z)
        out = np.fmax(self.c - size, 0)
        out *= self.q2
        np.tanh(out, out=out)
        out *= self.q1 * (1 + 1e-6)  # the published constants are rounded; this makes the plateau exactly 1
        out /= np.fmax(size, self.b, out=size)
        return np.minimum(out, 1, out=out)

    def rho_and_weight(self, z: Floats) -> tuple[Floats, Floats]:
        """rho(z) and psi(z) / z for finite z. The costly branch is evaluated only beyond b."""
        if kernels.native:
            rho, weights = kernels.native.rho_and_weight(z.ravel(), self.constants)
            return rho.reshape(z.shape), weights.reshape(z.shape)
        rho = np.multiply(z, z, order="C")
        outer = np.flatnonzero(rho > self.b**2)
        size = np.sqrt(rho.ravel()[outer])
        slope = np.tanh(self.q2 * np.maximum(self.c - size, 0))
        rho *= 0.5
        rho.ravel()[outer] = self.rho_max + self.q1 / (2 * self.q2) * np.log(1 - slope * slope)
        weights = np.ones(rho.shape)
        weights.ravel()[outer] = np.minimum(self.q1 * slope / size, 1)
        return rho, weights


CELL_TANH = Tanh(b=1.5, c=4.0, q1=1.540793, q2=0.8622731)
B = CELL_TANH.b
C = CELL_TANH.c
RHO_MAX = CELL_TANH.rho_max
weight = CELL_TANH.weight
rho_and_weight = CELL_TANH.rho_and_weight


def weight_between(value: Floats, full: Floats | float, none: Floats | float) -> Floats:
    """The descent of `weight`, moved to start at `full` and to reach 0 at `none`."""
    return weight(np.maximum(B + (value - full) * ((C - B) / (none - full)), 0))


def psi(z: Floats) -> Floats:
    """The derivative of rho."""
    return z * weight(z)
