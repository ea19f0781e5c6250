"""A batch of matrices that differ in their number of rows. Most have few, so padding them would waste most work."""

from dataclasses import dataclass

import numpy as np

from cellreg.engine.numerics.arrays import Floats, Indices


@dataclass(frozen=True)
class Ragged:
    values: Floats  # (F, k) the rows of all matrices
    owners: Indices  # (F,) the matrix of each row, ascending
    count: int  # of the matrices

    def having(self, values: Floats) -> "Ragged":
        """The same batch with other rows (F, c)."""
        return Ragged(values=values, owners=self.owners, count=self.count)

    def take(self, chosen: Indices) -> "Ragged":
        """Some of the matrices, in any order and as often as they are chosen."""
        sizes = np.bincount(self.owners, minlength=self.count)
        starts = (sizes.cumsum() - sizes)[chosen]
        sizes = sizes[chosen]
        owners = np.arange(len(sizes)).repeat(sizes)
        rows = np.arange(len(owners)) + (starts - sizes.cumsum() + sizes)[owners]
        return Ragged(values=self.values.take(rows, axis=0), owners=owners, count=len(sizes))

    def joined(self, other: "Ragged") -> "Ragged":
        """Each matrix above its partner in `other`."""
        owners = np.append(self.owners, other.owners)
        order = np.argsort(owners, kind="stable")
        return Ragged(values=np.vstack([self.values, other.values])[order], owners=owners[order], count=self.count)

    @property
    def places(self) -> tuple[Indices, Indices]:
        """Where each row lies in the padded batch."""
        return self.owners, np.arange(len(self.owners)) - np.searchsorted(self.owners, self.owners)

    def padded(self) -> Floats:
        """Shape (count, f, k), with rows of 0 where a matrix has fewer than f."""
        places = self.places
        out = np.zeros((self.count, places[1].max(initial=-1) + 1, self.values.shape[1]))
        out[places] = self.values
        return out
