"""`CellMRResults`: the numbers of its base classes, with reports and saving."""

import os

from cellreg.results.reports import Reports
from cellreg.storage import archive
from cellreg.storage.fit_state import from_state, to_state


class CellMRResults(Reports):
    """A fitted cellMR model, as `cellmr` returns it.

    Every table keeps the data's row index and column names, and has the same shape for one response as for many.
    """

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to a file, with its data, and its bootstrap if that has run. `cellreg.load` reads it.

        Parameters
        ----------
        path : str or path
            An existing file is replaced only once the new one is complete.
        """
        archive.write(path, to_state(self._fit))

    def __getstate__(self) -> bytes:
        return archive.to_bytes(to_state(self._fit))

    def __setstate__(self, state: bytes) -> None:
        self._fit = from_state(archive.from_bytes(state))

    def __repr__(self) -> str:
        return (
            f"<CellMRResults: {self.method}, {self.nobs} rows, {len(self._terms)} terms x {len(self._responses)} responses, "
            f"rank {self.rank}, ridge {self.ridge:g}>"
        )


def load(path: str | os.PathLike[str]) -> CellMRResults:
    """Open a fit written by `CellMRResults.save`. Its formula runs as code, so the file must be trusted.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    CellMRResults

    Raises
    ------
    CellRegError
        If the file is damaged, is no saved fit, or comes from a newer cellreg.
    """
    return CellMRResults(from_state(archive.read(path)))
