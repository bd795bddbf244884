"""Fit rows in batches, and keep only the sums that their average estimate needs."""

import hashlib
import re
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from skeval._data.columns import spell
from skeval._data.frames import check_columns
from skeval._data.header import ROLES
from skeval._engine.details import Record
from skeval._engine.facts import facts_of
from skeval._engine.options import make_plan
from skeval._engine.plan import Plan, Task
from skeval._engine.reading import Reader
from skeval._engine.standardize import standardizers
from skeval._engine.tabulate import ResultsBuilder, caution_cells
from skeval._engine.workspace import Failure, Workspace
from skeval._evidence.columns import KEYS
from skeval._evidence.estimates import Calibration, conclude, warn_of_unused_rows
from skeval._evidence.evidence import Evidence
from skeval._evidence.names import hypothesis_names
from skeval._evidence.sources import read_sums
from skeval._evidence.sums import NOT_ATTEMPTED, Sums, Total
from skeval._inference.bias import Estimate, unbiased_estimates
from skeval._models import model_of
from skeval._reporting.wording import warn_about
from skeval._utils.checks import listing
from skeval._utils.codes import Status
from skeval._utils.notices import Notice, exclusive, listening, warn
from skeval._utils.parallel import numerics
from skeval._utils.typing import Array
from skeval.exceptions import ApproximationWarning, InputError

# Outcomes that vary in so many rows are not equal to another batch's by chance, nor
# all above or below them.
_MANY_ROWS = 50
_DIGITS = re.compile(r"[\d,.]+")


def _is_settled(family: str) -> bool:
    """Say whether "auto" could take a batch with two such values for binomial."""
    model = model_of(family)
    return family == "gaussian" or model.has_order or model.has_classes


def calibration_of(tester: Any) -> Calibration:
    """Return a tester's strategy and intervals, if merged estimates allow them."""
    ordinary = tester.interval == "ordinary"
    return Calibration.of(tester.strategy, tester.confidence, ordinary)


@dataclass(frozen=True)
class Stream:
    """What is kept of some batches: their sums, and enough to check the next one."""

    sums: Sums
    #: The warnings that are yet to be given.
    notices: tuple[Notice, ...] = ()
    #: The least and the greatest value of each outcome.
    ranges: Mapping[Hashable, tuple[float, float]] = field(default_factory=dict)
    #: A hash of each batch whose outcomes vary in many rows.
    batches: frozenset[bytes] = frozenset()
    #: For each column of clusters, the sorted hashes of the labels seen.
    clusters: Mapping[str, Array] = field(default_factory=dict)

    def __add__(self, other: "Stream") -> "Stream":
        clusters, ranges = dict(self.clusters), dict(self.ranges)
        for name, new in other.clusters.items():
            if seen := np.isin(new, clusters.get(name, new[:0])).sum():
                raise InputError(
                    f"{seen:,} of this batch's clusters in {name!r} were in an earlier "
                    "one, so the batches are not independent. Give each cluster's rows "
                    "in one batch, or fit all the rows at once."
                )
            clusters[name] = np.union1d(clusters.get(name, new[:0]), new)
        if self.batches & other.batches:
            raise InputError(
                "This batch has the same treatments and outcomes, row for row, as an "
                "earlier one, and would count twice. Give each row once."
            )
        notices = self.notices + other.notices
        for outcome, (low, high) in other.ranges.items():
            least, most = ranges.get(outcome, (low, high))
            if low >= most or high <= least:
                notices += (_sorted_notice(outcome),)
            ranges[outcome] = min(low, least), max(high, most)
        # One of those that differ only in their numbers is enough.
        kinds = {_DIGITS.sub("", text): (text, kind) for text, kind in notices}
        sums, batches = self.sums + other.sums, self.batches | other.batches
        return Stream(sums, tuple(kinds.values()), ranges, batches, clusters)

    def families(self, family: Any) -> Any:
        """Return a tester's `family`, with what these batches made of ``"auto"``."""
        if not (isinstance(family, Mapping) or family == "auto"):
            return family
        cells = (own.cells for own in self.sums.totals.values() if own.effects)
        found = {c["outcome"]: c["family"] for c in cells if _is_settled(c["family"])}
        asked = family.items() if isinstance(family, Mapping) else ()
        return found | {name: own for name, own in asked if own != "auto"}

    def conclude(self, tester: Any) -> tuple[Evidence, pd.DataFrame]:
        """Return the evidence and the contrasts, and give the warnings."""
        evidence, contrasts = conclude(self.sums, calibration_of(tester))
        for notice in self.notices:
            warn(*notice)
        warn_of_unused_rows(self.sums)
        warn_about(evidence.results, tester.on_error, [], [], evidence.details)
        return evidence, contrasts


def _sorted_notice(outcome: Hashable) -> Notice:
    return (
        f"The values of {outcome!r} in one batch all lie beyond those of the earlier "
        "ones. If the rows are sorted or split by it, each batch hides most of the "
        "effect, and the estimates are wrong. Shuffle the rows first.",
        ApproximationWarning,
    )


def _totals(
    plan: Plan, task: Task, workspace: Workspace
) -> Iterator[tuple[int, Total]]:
    """Fit a task's outcomes. Yield each hypothesis, after its row in the results."""
    design, fits = workspace.fit(plan, task)
    hypotheses, sample = design.hypotheses, design.sample
    table = ResultsBuilder(plan, task, design, hypotheses)
    weight: float = design.sampling.n_obs
    if (weights := plan.data.survey.weights) and sample.n_rows:
        counts = design.sampling.frequencies
        weight *= np.average(weights.values[sample.rows], weights=counts)
    treatments = [plan.treatments[at] for at in task.treatments]
    for cells, at in zip(table.cells, task.outcomes, strict=True):
        outcome, fit = plan.data.outcomes[at], fits[at]
        found: dict[int, Estimate | Status] = {}
        if isinstance(fit, Failure):
            # A constant outcome is an estimate of zero only where the treatment varies.
            for_all = fit.status.value in NOT_ATTEMPTED or not sample.n_rows
            places = range(len(cells)) if for_all else table.estimable
            found = dict.fromkeys(places, fit.status)
        elif table.tested:
            test = plan.test(task, at, fit, design, table.tested)
            estimates = unbiased_estimates(test, cells["n_events"][0])
            found = dict(zip(table.estimable, estimates, strict=True))
            cells["standardized"] = standardizers(
                sample, outcome, treatments, hypotheses
            )
            cells["caution"][table.estimable] = caution_cells(plan, at, test)[0]
        for j, hypothesis in enumerate(hypotheses):
            row = dict(zip(cells.dtype.names, cells[j].item(), strict=True))
            row["standardizer"] = row["standardized"]
            labels = {name: row[name] for name in KEYS}
            labels["is_factor"] = hypothesis.reference is not None
            groups = sample.levels if row["effect"] == "heterogeneity" else ()
            one = found.get(j, Status.NOT_ESTIMABLE)
            estimate = one.value if isinstance(one, Status) else one
            total = Total.of(labels, row, weight, estimate, hypothesis.levels, groups)
            yield row["first"] + j, total


def _check_plan(plan: Plan) -> None:
    if plan.data.survey.replicates:
        raise InputError(
            "Replicate weights describe the whole sample, whose batches are not "
            "independent. Fit all the rows at once."
        )
    if plan.adjustment.is_costly:
        raise InputError(
            "The bias that CrossFit's learners leave in each batch would add up in the "
            "average. Use adjustment='flexible', or fit all the rows at once."
        )


def _clusters(plan: Plan, reader: Reader) -> dict[str, Array]:
    """Hash the labels of each column of clusters, which are read within strata."""
    survey, hashes = plan.data.survey, {}
    used = np.flatnonzero(survey.in_subset)[survey.usable]
    strata = [column for column in plan.roles if column.role == "stratum"]
    for column in (column for column in plan.roles if column.role == "cluster"):
        parts = (reader.series(own.positions[0]) for own in (*strata, column))
        labels = pd.concat([own.iloc[used] for own in parts], axis=1).drop_duplicates()
        texts = labels.astype(object).map(spell)
        found = pd.util.hash_pandas_object(texts, index=False)
        hashes[str(column.name)] = np.unique(found)
    return hashes


def _ranges(plan: Plan) -> dict[Hashable, tuple[float, float]]:
    """Return the least and greatest value of each outcome that varies in many rows."""
    ranges = {}
    for outcome in plan.data.outcomes:
        values = outcome.values
        low, high = np.fmin.reduce(values), np.fmax.reduce(values)
        if min((values > low).sum(), (values < high).sum()) >= _MANY_ROWS:
            ranges[outcome.name] = low, high
    return ranges


def _digest(plan: Plan) -> bytes:
    """Hash a batch's outcomes, treatments and frequencies."""
    digest, data = hashlib.sha256(), plan.data
    for column in filter(
        None, (*data.outcomes, *plan.treatments, data.survey.frequencies)
    ):
        digest.update(column.values.tobytes())
    return digest.digest()


def fit_batch(
    tester: Any, X: Any, y: Any, metadata: Mapping[str, Any], hashed: bool = True
) -> Stream:
    """Fit one batch. If it is `hashed`, a repeat of it or its clusters can be told."""
    with listening(quiet=True) as heard:
        with exclusive():
            reader = Reader(X, y, **metadata)
            _check_plan(plan := make_plan(tester, reader))
        workspace, record = Workspace(), Record()
        with numerics():
            tasks = plan.cut(plan.groups)
            rows = dict(own for task in tasks for own in _totals(plan, task, workspace))
        record.add(plan)
        record.facts[0] = facts_of(plan, tester)
        record.warn_of_dropped_rows()
    totals = [rows[at] for at in sorted(rows)]
    names = hypothesis_names(pd.DataFrame([own.cells for own in totals], dtype=object))
    described = record.evidence(pd.DataFrame())
    sums = Sums(
        dict(zip(names, totals, strict=True)),
        described.details or {},
        described.adjusters,
    )
    notices = tuple((f"In a batch: {text}", kind) for text, kind in heard)
    stream = Stream(sums, notices, _ranges(plan))
    if not hashed:
        return stream
    digests = frozenset([_digest(plan)] if stream.ranges else [])
    return replace(stream, batches=digests, clusters=_clusters(plan, reader))


def with_families(tester: Any, stream: Stream | None) -> Any:
    """Return a plain copy of a tester, with the families that earlier batches had."""
    own = tester._unfitted_copy()
    if stream:
        own.family = stream.families(tester.family)
    return own


def _after_fit(evidence: Evidence) -> Stream:
    """Take what `fit` found as the first batch."""
    details = evidence.details or {}
    if details.get("clusters") or details.get("weights"):
        raise InputError(
            "fit keeps neither its clusters nor its total weight, so partial_fit "
            "cannot add to it. Give a new tester every batch by partial_fit."
        )
    return Stream(read_sums([evidence]))


def _check_same_columns(earlier: Sums, new: Sums) -> None:
    def columns(sums: Sums) -> dict[str, Any]:
        outcomes = sorted({str(own.cells["outcome"]) for own in sums.totals.values()})
        roles = {name: sums.details.get(name) or [] for name in ROLES.values()}
        return roles | {"outcomes": outcomes}

    for (name, before), now in zip(
        columns(earlier).items(), columns(new).values(), strict=True
    ):
        if before != now:
            raise InputError(
                f"This batch has the {name} {listing(now) or 'none'}, but the earlier "
                f"ones had {listing(before) or 'none'}. To start again, call fit, or "
                "use a new tester."
            )


def add_batch(
    tester: Any, earlier: Stream | None, X: Any, y: Any, metadata: Mapping[str, Any]
) -> Stream:
    """Return a tester's stream with one more batch. The tester is not changed."""
    calibration_of(tester)
    if hasattr(tester, "evidence_"):
        check_columns(tester, X, reset=False)
        earlier = earlier or _after_fit(tester.evidence_)
    if earlier and earlier.sums.details.get("clusters") and not earlier.clusters:
        raise InputError(
            "A fit on Dask does not keep its clusters, so partial_fit cannot tell that "
            "these are new. If they are, fit them alone, and use merge_evidence."
        )
    own = with_families(tester, earlier)
    if earlier and isinstance(own.family, Mapping):  # Other outcomes are refused below.
        names = Reader(X, y).outcome_names
        own.family = {k: v for k, v in own.family.items() if k in names}
    new = fit_batch(own, X, y, metadata)
    if earlier is None:
        return new
    _check_same_columns(earlier.sums, new.sums)
    return replace(earlier, notices=()) + new
