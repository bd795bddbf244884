"""What a way of adjusting for the controls has to do."""

from collections.abc import Hashable, Iterable, Sequence
from typing import ClassVar, NamedTuple

from skeval._data.columns import Column
from skeval._data.dataset import Dataset
from skeval._data.design import Controls
from skeval._utils.codes import Status
from skeval._utils.typing import Array

_NO_CONTROLS = Controls()  # The many models of a screen share it.


class ModelColumns(NamedTuple):
    """The treatments and the offset of one model, as they are to be fitted."""

    treatments: tuple[Column, ...]
    offset: Column | None
    #: Why the model cannot be fitted: a status, and what adds to it.
    failure: tuple[Status, str] | None = None
    #: The status of a treatment's hypotheses that are left with nothing to test.
    statuses: tuple[tuple[Hashable, Status], ...] = ()


class Adjustment:
    """``adjustment="linear"``: each control enters each model as it is."""

    #: Whether the tests must use a robust variance.
    needs_robust: ClassVar[bool] = False
    #: Whether `prepare` costs so much that a worker should send back what it made.
    is_costly: ClassVar[bool] = False

    def prepare(
        self, data: Dataset, joint: bool, n_jobs: int | None, verbose: int
    ) -> Dataset:
        """Return the data that a specification's models are to be fitted to."""
        return data

    def model(
        self, data: Dataset, treatments: tuple[int, ...], outcome: int
    ) -> ModelColumns | None:
        """Return one model's columns, if they are not those of the prepared data."""
        return None

    def columns(
        self,
        data: Dataset,
        controls: tuple[Column, ...],
        treatments: Sequence[Column],
        rows: Array,
    ) -> Controls:
        """Return what stands for the controls in one model, on a mask of its rows."""
        return Controls(controls) if controls else _NO_CONTROLS

    def details(self, data: Dataset) -> Iterable[tuple[str, str]]:
        """Yield sentences on the prepared data, each after "notes" or "methods"."""
        return ()

    def r_squared(self, data: Dataset) -> Iterable[tuple[str, Hashable, float]]:
        """Yield the role and name of each column that was predicted, and its R²."""
        return ()
