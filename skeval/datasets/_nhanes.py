"""The bundled extract of NHANES 2017-2018."""

from importlib import resources

import pandas as pd
from sklearn.utils import Bunch

_OUTCOMES = [
    *("little_interest", "depressed", "poor_sleep", "tired", "poor_appetite"),
    *("low_self_worth", "poor_concentration", "slow_or_restless"),
]
_TREATMENTS = ["sitting_hours", "vigorous_recreation", "walk_or_cycle", "tobacco"]
_TREATMENTS += ["meals_out"]
_CONTROLS = ["age", "sex", "ethnicity", "education", "marital_status", "income", "bmi"]
_EDUCATION = ["under 9th grade", "9th to 11th grade", "high school", "some college"]
_EDUCATION += ["college graduate"]


def load_nhanes() -> Bunch:
    """Load depressive symptoms and daily habits of 5,533 adults in the United States.

    The extract has no survey weights, so it does not represent the population,
    and it shows associations only.

    Returns
    -------
    Bunch
        ``frame``, with its missing values; the lists of column names ``outcomes``,
        ``treatments`` and ``controls``; and ``DESCR``, with the sources.

    Examples
    --------
    >>> from skeval.datasets import load_nhanes
    >>> load_nhanes().frame.shape
    (5533, 20)
    """
    folder = resources.files(__package__)
    types = dict.fromkeys(["sex", "ethnicity", "marital_status"], "category")
    with (folder / "nhanes.csv").open("rb") as file:
        frame = pd.read_csv(file, dtype=types)
    frame["education"] = pd.Categorical(frame["education"], _EDUCATION, ordered=True)
    return Bunch(
        frame=frame,
        outcomes=list(_OUTCOMES),
        treatments=list(_TREATMENTS),
        controls=list(_CONTROLS),
        DESCR=(folder / "nhanes.txt").read_text(encoding="utf-8"),
    )
