"""The contrasts of hypotheses with several coefficients, as a summary shows them.

Evidence keeps them among its details, so that a selector and a saved file have them.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from skeval._evidence.names import by_key, row_keys
from skeval._models import model_of
from skeval._utils.codes import Status

#: More contrasts of one hypothesis would crowd the others out of a summary.
MAX_CONTRASTS = 20
_NUMBERS = ["estimate", "ci_low", "ci_high"]


def _name(family: Any, level: Any, reference: Any) -> str:
    """Name a contrast. Of a factor and a class, both labels are "level: class"."""
    sides = [str(label).split(": ") for label in (level, reference)]
    if model_of(family).has_classes and len(sides[0]) == len(sides[1]) == 2:
        return ": ".join(map(" vs ".join, zip(*sides, strict=True)))
    return f"{level} vs {reference}"


def contrast_details(rows: Any) -> dict[str, Any]:
    """Write a frame or array of contrasts as details, for hypotheses with several."""
    places: dict[tuple[Any, ...], list[int]] = {}
    for at, key in enumerate(row_keys(rows)):
        places.setdefault(key, []).append(at)
    cells = {
        "contrast": list(map(_name, rows["family"], rows["level"], rows["reference"])),
        "status": rows["status"].tolist(),
        # As text, since JSON has no infinite or missing numbers.
        **{name: list(map(repr, rows[name].tolist())) for name in _NUMBERS},
    }
    return {
        "contrasts": [
            {"key": list(key)} | {k: [v[at] for at in own] for k, v in cells.items()}
            for key, own in places.items()
            if 1 < len(own) <= MAX_CONTRASTS
        ]
    }


def with_contrasts(table: pd.DataFrame, details: Mapping[str, Any]) -> pd.DataFrame:
    """Follow each row with its contrasts, which the column ``contrast`` names."""
    stored = by_key(details, "contrasts")
    found = [] if "n_pooled" in table else [stored.get(key) for key in row_keys(table)]
    if not any(found):
        return table.assign(contrast="")
    sizes = np.array([1 + len(own["contrast"]) if own else 1 for own in found])
    table = table.iloc[np.arange(len(table)).repeat(sizes)].reset_index(drop=True)
    table = table.assign(contrast="").astype(dict.fromkeys(_NUMBERS, float))
    added = ~np.isin(table.index, sizes.cumsum() - sizes)
    for name in ("contrast", "status", *_NUMBERS):
        cells = [cell for own in found if own for cell in own[name]]
        table.loc[added, name] = list(map(float, cells)) if name in _NUMBERS else cells
    # A contrast repeats no status that its hypothesis shows already.
    shown = table["status"].mask(added).ffill()
    table.loc[added & (table["status"] == shown), "status"] = Status.OK.value
    table.loc[added, "caution"] = ""
    return table
