"""Data on which tests are apt to fail, for the simulations of their error rates."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import special

LOGISTIC_SPREAD = np.pi / np.sqrt(3)
NOISE = {
    "normal": lambda rng, shape: rng.normal(size=shape),
    "exponential": lambda rng, shape: rng.exponential(size=shape),
    "lognormal": lambda rng, shape: rng.lognormal(size=shape),
    "1% events": lambda rng, shape: rng.random(shape) < 0.01,
    "5% events": lambda rng, shape: rng.random(shape) < 0.05,
    "30% events": lambda rng, shape: rng.random(shape) < 0.3,
    "rare counts": lambda rng, shape: rng.poisson(0.05, shape),
    "counts": lambda rng, shape: rng.poisson(1, shape),
    "counts, variance 1.2": lambda rng, shape: rng.negative_binomial(
        10, 1 / 1.2, shape
    ),
    "counts, variance 2": lambda rng, shape: rng.negative_binomial(2, 1 / 2, shape),
    "2% in the top category": lambda rng, shape: rng.choice(
        4, shape, p=[0.6, 0.28, 0.1, 0.02]
    ),
}


def table(rng, treatments, controls, **others):
    """Return a frame, with lognormal weights, and the roles of its model."""
    x = pd.DataFrame(treatments).add_prefix("x")
    z = pd.DataFrame(controls).add_prefix("z")
    frame = x.join(z).assign(w=rng.lognormal(0, 0.5, len(x)), **others)
    return frame, {"treatments": list(x), "controls": list(z)}


@dataclass
class Rows:
    """Outcomes that no treatment affects. With no `treated` count, these are normal."""

    noise: str
    n: int = 2000
    treated: int = 0
    spread: float = 1
    schools: int = 0
    weights: bool = False
    controls: int = 4
    levels: tuple = ()  # The sizes of a factor's levels, but for the largest.
    subgroups: tuple = ()  # The same.
    unequal: bool = False  # Whether the clusters' sizes are lognormal.
    by_row: bool = False  # Whether treatments vary within clusters.
    declared: bool = True
    params: dict = field(default_factory=dict)

    def __str__(self):
        words = [self.noise, f"n = {self.n:,}"]
        for text, shown in [
            (f"{self.controls} controls", self.controls != 4),
            (f"{self.treated} treated" + " rows" * self.by_row, self.treated),
            (f"spread x {self.spread}", self.spread > 1),
            (f"a factor with a level of {min(self.levels, default=0)}", self.levels),
            (f"a subgroup of {min(self.subgroups, default=0)}", self.subgroups),
            (f"{self.schools}{' unequal' * self.unequal} clusters", self.schools),
            ("weighted", self.weights),
            ("roles not given", not self.declared),
        ]:
            words += [text] * bool(shown)
        return ", ".join([*words, *map(str, self.params.values())])

    def _factor(self, rng, sizes):
        codes = np.repeat(np.arange(len(sizes) + 1), [*sizes, self.n - sum(sizes)])
        return pd.Categorical(rng.permutation(codes))

    def draw(self, rng, n_outcomes):
        """Return X, y and the tester's parameters."""
        n, school = self.n, np.arange(self.n) % (self.schools or self.n)
        if self.unequal:
            sizes = rng.lognormal(0, 1.5, self.schools)
            school[self.schools :] = rng.choice(
                self.schools, n - self.schools, p=sizes / sizes.sum()
            )
        x, y = rng.normal(size=(n, 4)), NOISE[self.noise](rng, (n, n_outcomes))
        if self.treated:
            among = n if self.by_row else self.schools or n
            x[:among] = x[:among].argsort(axis=0) < self.treated
        if (
            self.schools
        ):  # The treatments and part of the outcomes belong to the cluster.
            x = x if self.by_row else x[school]
            y = np.where(rng.random(y.shape) < 0.5, y[school], y)
        if self.spread > 1:
            y = y * np.where(x[:, :1], self.spread, 1)
        if self.levels:
            x = {at: self._factor(rng, self.levels) for at in range(4)}
        X, roles = table(rng, x, rng.normal(size=(n, self.controls)), school=school)
        if self.subgroups:
            X["group"] = self._factor(rng, self.subgroups)
            roles |= {
                "subgroups": "group",
                "effects": ["average", "subgroup", "heterogeneity"],
            }
        if self.declared:
            roles |= {"clusters": "school"} if self.schools else {}
            roles |= {"weights": "w"} if self.weights else {}
        return X, y, roles | self.params


@dataclass
class Survey:
    """15 strata of 2 clusters, with weights and 12 controls."""

    in_model: bool  # Whether the model has the strata's effects.
    between: float = 0.0  # The share of each treatment's variance that strata have.
    binary: bool = False
    n: int = 3000

    def __str__(self):
        words = (
            "30% events" if self.binary else "normal",
            "15 strata of 2 clusters, weighted",
        )
        effects = (
            "stratum effects fitted" if self.in_model else "stratum effects left out"
        )
        varying = [f"{self.between:.0%} of the treatment between strata"] * bool(
            self.between
        )
        return ", ".join([*words, effects, *varying])

    def draw(self, rng, n_outcomes, n_treatments=4):
        cluster = np.arange(self.n) % 30
        stratum = cluster // 2

        def layered(count, by_stratum, by_cluster):
            layers = [
                (stratum, by_stratum),
                (cluster, by_cluster),
                (np.arange(self.n), 1 - by_stratum - by_cluster),
            ]
            return sum(
                share**0.5 * rng.normal(size=(codes.max() + 1, count))[codes]
                for codes, share in layers
            )

        x, y = (
            layered(n_treatments, self.between, self.between / 3),
            layered(n_outcomes, 0.1, 0.05),
        )
        X, roles = table(
            rng, x, layered(12, 0.02, 0.02), stratum=stratum, psu=cluster % 2
        )
        roles |= {"strata": "stratum", "clusters": "psu", "weights": "w"}
        roles |= {"fixed_effects": "stratum"} if self.in_model else {}
        return X, y < special.ndtri(0.3) if self.binary else y, roles


@dataclass
class Panel:
    """50 states over 20 years, with AR(1) noise. Treated states start in any year."""

    treated: int

    def __str__(self):
        return (
            f"50 states over 20 years, serial correlation 0.8, {self.treated} treated"
        )

    def draw(self, rng, n_outcomes):
        state, year = np.divmod(np.arange(1000), 20)
        starts = np.where(
            rng.random((50, 4)).argsort(axis=0) < self.treated,
            rng.integers(5, 16, (50, 4)),
            99,
        )
        serial = np.linalg.cholesky(
            0.8 ** np.abs(np.subtract.outer(range(20), range(20)))
        )
        y = (serial @ rng.normal(size=(50, 20, n_outcomes))).reshape(1000, -1)
        y += (
            rng.normal(size=(50, n_outcomes))[state]
            + rng.normal(size=(20, n_outcomes))[year]
        )
        X, roles = table(
            rng,
            1.0 * (year[:, None] >= starts[state]),
            rng.normal(size=(1000, 2)),
            state=state,
            year=year,
        )
        return X, y, roles | {"fixed_effects": ["state", "year"], "clusters": "state"}


def _with(**params):
    return {"params": params}


GAMMA, POISSON = _with(family="gamma"), _with(family="poisson")
PROBIT, SPREAD_COUNTS = _with(link="probit"), _with(family="negative_binomial")
UNDECLARED = Rows("normal", schools=300, weights=True, declared=False)
# Those from which the classical tests' cautions have their thresholds.
CLASSICAL = [
    *(Rows("normal", n=3000, schools=g, weights=True) for g in (20, 50, 300, 1000)),
    Rows("30% events", n=3000, schools=300, weights=True),
    *(Rows("normal", treated=t, weights=True) for t in (1, 3, 20, 100, 1000)),
    *(Rows("lognormal", treated=t, weights=True) for t in (100, 1000)),
    *(Rows("exponential", treated=t, **_with(covariance="robust")) for t in (100, 400)),
    Rows("normal", treated=20),
    *(Rows("normal", treated=300, spread=s) for s in (1.1, 1.5)),
    *(Rows("exponential", treated=t) for t in (10, 30, 100)),
    *(Rows("lognormal", treated=t) for t in (0, 20, 100, 400)),
    *(Rows("lognormal", treated=t, **GAMMA) for t in (0, 100)),
    Rows("exponential", treated=30, **GAMMA),
    *(Rows("30% events", n=n) for n in (100, 400, 1500)),
    *(Rows("30% events", treated=t) for t in (10, 60)),
    *(Rows("5% events", n=8000, treated=t) for t in (40, 300)),
    Rows("1% events"),
    Rows("rare counts", n=8000, treated=40, **POISSON),
    *(Rows(f"counts, variance {v}", **POISSON) for v in (1.2, 2)),
]
FURTHER = [
    Rows("normal"),
    Rows("normal", treated=20, spread=3),
    Rows("normal", n=1000, schools=50, treated=5),
    Rows("30% events", n=1000, schools=50, treated=8),
    Rows(
        "counts, variance 2",
        n=1000,
        treated=30,
        **_with(family="poisson", covariance="robust"),
    ),
    Rows("30% events", n=100, controls=10),
    Rows("30% events", n=200, controls=20),
    Rows("30% events", n=150, controls=7, levels=(30,) * 4),
    Rows("5% events", treated=100),
    Rows("counts", n=60, **_with(family="poisson", covariance="model")),
    *(
        Rows(noise, n=1000, levels=(8, 100, 300))
        for noise in ("normal", "lognormal", "30% events")
    ),
    *(Rows(noise, n=400, subgroups=(40, 120)) for noise in ("lognormal", "30% events")),
    Rows("normal", n=1000, subgroups=(100, 300), schools=30, weights=True),
    Rows("30% events", n=150, **PROBIT),
    Rows("5% events", n=1000, treated=60, **PROBIT),
    Rows("5% events", n=1000, treated=60, weights=True),
    Rows("5% events", treated=20, **_with(family="gaussian")),
    Rows("30% events", n=400, treated=15, **POISSON),
    Rows("5% events", n=400, **POISSON),
    Rows("1% events", n=800, weights=True),
    Rows("5% events", n=600, schools=100),
    Rows("counts, variance 2", n=100, **SPREAD_COUNTS),
    Rows("counts, variance 2", n=400, treated=20, **SPREAD_COUNTS),
    Rows("exponential", n=60, **GAMMA),
    *(
        Rows(noise, schools=g, unequal=True)
        for noise, g in (("normal", 30), ("lognormal", 100))
    ),
    *(
        Rows(noise, schools=40, treated=20, by_row=True)
        for noise in ("normal", "lognormal")
    ),
    Rows("lognormal", schools=50, treated=5),
]
DESIGNS = [
    *(Survey(fitted, between) for fitted in (True, False) for between in (0, 0.3)),
    Survey(False, 0.02),
    Survey(False, 0.3, binary=True),
    *(Panel(treated) for treated in (5, 25)),
    *(
        Rows("2% in the top category", n=200, treated=t, **_with(family="ordinal"))
        for t in (0, 20)
    ),
]
