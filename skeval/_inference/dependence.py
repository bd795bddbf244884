"""Notice rows that depend on each other within the levels of a fixed effect.

Fixed effects remove each unit's mean, but not the persistence of its noise. With a
treatment that persists too, tests that take the rows for independent reject far too
often (Bertrand, Duflo and Mullainathan, 2004). The sign of it is a variance that grows
when the levels are taken for clusters.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from skeval._data.absorb import is_nested
from skeval._data.columns import Column, compact
from skeval._data.sample import Sample
from skeval._data.sampling import Sampling, sum_by
from skeval._inference.base import Test
from skeval._utils.linalg import row_squares
from skeval._utils.typing import Array

_LEAST_LEVELS = 10  # Fewer would be no use as clusters.
_VARIANCE_RATIO = 1.5  # It makes a p-value of 0.001 really 0.007.
# The chance of a false alarm, at most: for one hypothesis, and for the whole family.
_LEVEL, _FAMILY_LEVEL = 0.001, 0.01
# Levels count alike, but for those with less than this share of the mean variance.
_SLIGHT = 0.05


def _remedies(
    sample: Sample, columns: Sequence[Column]
) -> dict[str, tuple[Array, Array]]:
    """Return the codes and sizes of the effects to check, by what to say of each.

    Levels that lie within clusters are allowed for already. Levels that are made of
    whole strata were not sampled, so their differences are no part of the variance.
    """
    survey, found = sample.survey, {}
    declared = {way.name: way.codes[sample.rows] for way in survey.clusters}
    for column in columns:
        codes, name = column.codes[sample.rows], column.name
        if any(is_nested(codes, way) for way in declared.values()):
            continue
        codes = compact(codes)
        if codes.max() + 1 < _LEAST_LEVELS or (
            survey.strata and is_nested(survey.strata.codes[sample.rows], codes)
        ):
            continue
        crossing = [own for own, way in declared.items() if not is_nested(way, codes)]
        remedy = f"clusters={name!r}"
        if crossing:
            remedy = f"clusters={[crossing[0], name]}, with test='classical'"
        sizes = np.bincount(codes, sample.sampling.frequencies)
        found[f"Rows depend on each other within {name!r}: use {remedy}."] = (
            codes,
            sizes,
        )
    return found


def _standard_influences(test: Test, j: int) -> Array:
    """Return the rows' influences, in the standard errors that the test uses."""
    values = test.row_influence(j)[1]
    if len(values) == 1:
        return values / test.result.errors[j]
    return values / np.sqrt(np.trace(test.covariance(j)))


def _variance_ratio(
    values: Array, codes: Array, sizes: Array, sampling: Sampling
) -> tuple[float, float]:
    """Return the variance with levels as clusters over the test's, and its df.

    Each level gives a ratio of its own: its squared sum of influences, over what that
    would be for independent rows. The plain clustered variance would weigh these by the
    latter. But then a few levels decide, and a ratio of 2.5 is missed half the time.
    """
    # A level's own intercept takes one of its rows' degrees of freedom.
    independent = np.bincount(codes, sampling.per_copy(row_squares(values.T)))
    independent = independent * sizes / np.maximum(sizes - 1, 1)
    clustered = np.sum(sum_by(values, codes) ** 2, axis=0)
    floor = _SLIGHT * independent.mean()
    weights = np.minimum(independent / floor, 1)
    mean = np.sum(clustered / np.maximum(independent, floor)) / weights.sum()
    return mean * independent.sum(), weights.sum() ** 2 / (weights @ weights)


def dependent_rows(
    test: Test, tested: Array, fixed_effects: Sequence[Column]
) -> dict[int, str]:
    """Return a sentence that names the clusters, for the hypotheses that need it."""
    if not fixed_effects or test.design.sample.survey.replicates:  # They hold clusters.
        return {}
    design, found = test.design, {}
    columns = design.once("dependence", lambda: _remedies(design.sample, fixed_effects))
    level = min(_LEVEL, _FAMILY_LEVEL / test.setting.family_size)
    for j in tested[~test.separated[tested]] if columns else ():
        values, largest = _standard_influences(test, j), _VARIANCE_RATIO
        for sentence, levels in columns.items():
            ratio, df = _variance_ratio(values, *levels, design.sampling)
            if ratio > largest and special.chdtrc(df, df * ratio) < level:
                found[int(j)], largest = sentence, ratio
    return found
