"""The immutable record of fitted results, and the frame that carries it."""

import os
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from skeval._data.frames import as_frame
from skeval._evidence import storage
from skeval._evidence.columns import (
    COLUMNS,
    KEYS,
    NUMBERS,
    choice_columns,
)
from skeval._evidence.description import describe
from skeval._evidence.labels import decode, encode
from skeval._evidence.names import hypothesis_names
from skeval._evidence.sensitivity import sensitivity
from skeval._io.sources import as_path
from skeval._utils.checks import check_values, listing
from skeval._utils.notices import warn
from skeval._utils.typing import Array
from skeval.exceptions import InputError, SelectionWarning

# These belong to one selection, and would mislead the next. The last is a saved index.
_NEVER_KEPT = ("rejected", "adjusted", "conditional_e_value", "Unnamed: 0")
_DEFAULTS = {"effect": "average", "status": "ok", "caution": "", "test": ""}


def check_fixed_size(evidence: "Evidence", reader: str, remedy: str) -> None:
    """Refuse to read p-values from an analysis that may have stopped at any time."""
    if (evidence.details or {}).get("anytime_valid"):
        raise InputError(
            f"{reader} reads p-values, which hold only at a sample size that was fixed "
            "in advance. This evidence is from AnytimeValid, for repeated looks, under "
            f"which only its e-values hold. Use {remedy}."
        )


def _restore_log(table: pd.DataFrame, name: str, high: float) -> None:
    """Fill a column and its log from each other; the log has the wider range."""
    plain = check_values(table[name], f"Column {name!r}", high=high)
    log = check_values(
        table[f"log_{name}"], f"Column 'log_{name}'", -np.inf, np.log(high)
    )
    with np.errstate(all="ignore"):
        log = np.where(np.isnan(log), np.log(plain), log)
        both = ~np.isnan(plain) & (np.abs(log) < 700)
        if not np.allclose(np.exp(log[both]), plain[both], rtol=0.01, atol=0.005):
            raise InputError(
                f"Columns {name!r} and 'log_{name}' disagree. Drop the stale one."
            )
        table[name], table[f"log_{name}"] = np.exp(log), log


@dataclass(frozen=True, eq=False, repr=False)
class Evidence:
    """An immutable record of a family of hypotheses. It holds no rows of data.

    Get one from a tester's ``evidence_``, `merge_evidence`, `load` or
    `from_frame`.

    Attributes
    ----------
    results : DataFrame
        A copy of the results table.
    e_values, log_e_values, p_values : ndarray
        Its columns. Untested hypotheses are NaN.
    adjusters : tuple or None
        The names of the controls and subgroups, where known.
    intervals : str
        The level and method of the intervals, where known.
    largest_e_value : float
        The most that the strategy can give.
    details : dict or None
        What was done, as plain data, for a selector's ``methods()``.

    Examples
    --------
    >>> import pandas as pd
    >>> from skeval import EBH, Evidence
    >>> table = pd.DataFrame({"outcome": "y", "treatment": ["a", "b"], "e_value": [90, 1]})
    >>> EBH().fit(Evidence.from_frame(table)).rejected_
    array([ True, False])
    """  # noqa: E501

    _table: pd.DataFrame
    adjusters: tuple[Hashable, ...] | None = field(default=None, kw_only=True)
    intervals: str = field(default="", kw_only=True)
    largest_e_value: float = field(default=np.inf, kw_only=True)
    details: Mapping[str, Any] | None = field(default=None, kw_only=True)

    @property
    def results(self) -> pd.DataFrame:
        """A copy of the results table."""
        return self._table.copy()

    @property
    def e_values(self) -> Array:
        """The e-values."""
        return self._table["e_value"].to_numpy(float, copy=True)

    @property
    def log_e_values(self) -> Array:
        """Their logs."""
        return self._table["log_e_value"].to_numpy(float, copy=True)

    @property
    def p_values(self) -> Array:
        """The p-values."""
        return self._table["p_value"].to_numpy(float, copy=True)

    def __len__(self) -> int:
        return len(self._table)

    def __repr__(self) -> str:
        return f"<Evidence on {len(self)} hypotheses>"

    def describe(self, by: Any = None) -> pd.DataFrame:
        """Describe each finding's estimates, as `Multiverse.describe` does."""
        return describe(self._table, by)

    def sensitivity(self, *, by: Any = None) -> pd.DataFrame:
        """Say which choices matter, as `Multiverse.sensitivity` does without data."""
        return sensitivity(self._table, self.details, by)

    @classmethod
    def from_frame(cls, frame: Any) -> "Evidence":
        """Read a saved ``results_`` table back.

        Parameters
        ----------
        frame : DataFrame
            Every row of the table. It needs ``outcome``, ``treatment``, and
            ``e_value`` or ``log_e_value``. Other columns are kept, except a selector's.

        Returns
        -------
        Evidence
        """
        frame = as_frame(frame)
        needed = [c for c in KEYS[:2] if c not in frame]
        needed += ["e_value"] * ("e_value" not in frame and "log_e_value" not in frame)
        if needed:
            raise InputError(
                f"The table lacks {listing(needed)}. Save a tester's results_ whole."
            )
        if "rejected" in frame and len(frame) and frame["rejected"].all():
            warn(
                "Every row is a discovery. If this is discoveries_, selecting from "
                "it again voids the guarantee: read the whole results_ table.",
                SelectionWarning,
            )
        known = choice_columns(frame) + COLUMNS
        others = [c for c in frame if c not in known and c not in _NEVER_KEPT]
        table = frame.reindex(columns=pd.Index(known + others, tupleize_cols=False))
        table = table.reset_index(drop=True)
        table.attrs = {}
        for name in NUMBERS:
            table[name] = check_values(table[name], f"Column {name!r}", -np.inf)
        _restore_log(table, "e_value", np.inf)
        _restore_log(table, "p_value", 1)
        for name, default in _DEFAULTS.items():
            table[name] = [default if pd.isna(v) else v for v in table[name]]
        hypothesis_names(table)
        return cls(table)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the evidence to a file, from which `load` reads all of it back.

        Parameters
        ----------
        path : str or path-like
            It ends in ``.csv`` or ``.parquet``. A file that is there is replaced.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> import pandas as pd
        >>> from skeval import Evidence
        >>> table = pd.DataFrame({"outcome": "y", "treatment": ["01", "NA"], "e_value": 9})
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "evidence.csv")
        ...     Evidence.from_frame(table).save(path)
        ...     Evidence.load(path).results["treatment"].tolist()
        ['01', 'NA']
        """  # noqa: E501
        fields = {
            "adjusters": encode(self.adjusters),
            "intervals": self.intervals,
            "largest_e_value": repr(float(self.largest_e_value)),
            "details": None if self.details is None else dict(self.details),
        }
        storage.write(as_path(path), self._table, fields)

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], *, encoding: str | None = None
    ) -> "Evidence":
        """Read a file that `save` wrote, or a whole ``results_`` table.

        Parameters
        ----------
        path : str or path-like
            A CSV or Parquet file. A spreadsheet may have saved it again.
        encoding : str, optional
            The encoding of a CSV file, if it cannot be detected.

        Returns
        -------
        Evidence
        """
        frame, record = storage.read(as_path(path), encoding)
        table = cls.from_frame(frame).results
        if not record:
            return cls(table)
        storage.restore_types(table, record)
        return cls(
            table,
            adjusters=decode(record["adjusters"]),
            intervals=record["intervals"],
            largest_e_value=float(record["largest_e_value"]),
            details=record["details"],
        )
