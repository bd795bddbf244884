"""Check likelihood-ratio tests whose maximum is on or near the edge of the means.

    python scripts/check_edge_fits.py [number of fits]

Every family takes its turn with every link. The reference shares no code with
skeval: each likelihood is written out below, and SciPy's SLSQP maximises it from
several starts, with the allowed means as linear constraints. Each corner of the data
is also held on the edge in turn, where a likelihood may be too steep for SLSQP.
Where the two disagree the reference tries more starts, which can only raise its maxima.

The check fails if a row with status ``ok`` and no caution is more than 1e-4 from the
reference, or if under 95% of the interior maxima are ``ok`` with no caution about a
boundary.
"""

import sys
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, spatial, special

from skeval import EValueTester
from skeval.exceptions import SkevalWarning

TOLERANCE, LEAST_CLEAN_SHARE = 1e-4, 0.95
N_FITS = 2000
# A concave log-likelihood has one peak, and so needs fewer starts.
N_STARTS, N_CONCAVE_STARTS = 7, 2
SECOND_LOOK = 10  # times as many starts
CONCAVE = {
    "gaussian": ["identity"],
    "tweedie": ["log", "sqrt"],
    "gamma": ["log", "inverse"],
    "inverse_gaussian": ["inverse", "inverse_squared"],
    "poisson": ["identity", "log", "sqrt"],
    "negative_binomial": [],
    "binomial": ["identity", "log", "sqrt", "logit", "probit", "cloglog"],
    "ordinal": ["logit", "probit"],
}
# Each link, and its inverse.
LINKS = {
    "identity": (lambda mu: mu, lambda eta: eta),
    "log": (np.log, np.exp),
    "sqrt": (np.sqrt, np.square),
    "inverse": (lambda mu: 1 / mu, lambda eta: 1 / eta),
    "inverse_squared": (lambda mu: mu**-2.0, lambda eta: eta**-0.5),
    "logit": (special.logit, lambda eta: 1 / (1 + np.exp(-eta))),
    "probit": (special.ndtri, special.ndtr),
    "cloglog": (lambda mu: np.log(-np.log1p(-mu)), lambda eta: -np.expm1(-np.exp(eta))),
}
# The families with a free dispersion, and the power of the mean in their variance.
POWERS = {"gaussian": 0, "tweedie": 1.5, "gamma": 2, "inverse_gaussian": 3}
PAIRS = [
    *(
        (family, link)
        for family in (*POWERS, "poisson", "negative_binomial")
        for link in list(LINKS)[:5]
    ),
    *(("binomial", link) for link in LINKS),
    ("ordinal", "logit"),
    ("ordinal", "probit"),
]
SLACK = 1e-13  # The reference stays this far inside each edge.
INTERIOR = 1e-7  # An interior maximum stays this far from it.
ROUNDING = 1e-9  # by which SLSQP may miss a constraint
SAME_VALUE = 1e-7  # of two log-likelihoods
MAX_RESTARTS = 10  # of a climb, while it still gains
LOG_SHAPES = -12, 8
STEP = 1e-30  # Of a derivative by a complex step, which has no cancellation.


def draw_outcome(rng, family, mu):
    """Draw an outcome with these means."""
    match family:
        case "gaussian":
            return rng.normal(mu, 0.5)
        case "tweedie":  # A Poisson number of exponential amounts has power 1.5.
            return rng.gamma(rng.poisson(2 * mu**0.5), mu**0.5 / 2)
        case "gamma":
            return rng.gamma(2, mu / 2)
        case "inverse_gaussian":
            return rng.wald(mu, 2)
        case "poisson":
            return rng.poisson(mu)
        case "negative_binomial":
            return rng.poisson(rng.gamma(2, mu / 2))
        case "binomial":
            return rng.random(len(mu)) < mu
    latent = rng.random(len(mu))
    return 1 * (latent < mu) + (latent < mu**2)


def draw(number):
    """Return a family, a link, and data whose true means run up to an edge."""
    family, link = PAIRS[number % len(PAIRS)]
    rng = np.random.default_rng(number)
    n = rng.choice([40, 100, 300])
    x = rng.integers(0, 2, n) if rng.random() < 0.5 else rng.random(n)
    z = rng.random(n)
    share = rng.uniform(0, 0.6)  # The treatment's, of the range of the predictor.
    gap, at_top = 10 ** rng.uniform(-3, -0.7), rng.random() < 0.5
    if family in ("binomial", "ordinal"):
        ends = (1 - gap, 0.3) if at_top else (gap, 0.7)
    elif link.startswith("inverse") and at_top:  # Their edge is an infinite mean.
        ends = gap**-0.5, 0.5
    else:
        ends = gap, 3.0
    near, far = LINKS[link][0](np.array(ends))
    mu = LINKS[link][1](near + (far - near) * (share * x + (1 - share) * z))
    y = draw_outcome(rng, family, mu).astype(float)
    return family, link, pd.DataFrame({"x": x, "z": z}, dtype=float), y


def allowed_predictors(family, link):
    """Return the range of the linear predictor."""
    if family == "binomial" and link in ("identity", "sqrt"):
        return 0, 1
    if family == "binomial" and link == "log":
        return -np.inf, 0
    if link.startswith("inverse"):
        return float(family == "binomial"), np.inf
    if link == "sqrt" or (link == "identity" and family != "gaussian"):
        return 0, np.inf
    return -np.inf, np.inf


def log_densities(family, link, y, eta, shape):
    """Return each row's log-likelihood at unit dispersion, up to a constant.

    `shape` is the log of the negative binomial's alpha, or of the gap between cuts.
    """
    inverse = LINKS[link][1]
    mu = inverse(eta)
    match family:
        case "gaussian":
            return -((y - mu) ** 2) / 2
        case "tweedie":
            return -2 * (y**0.5 - mu**0.5) ** 2 / mu**0.5
        case "gamma":
            return np.log(y / mu) - y / mu + 1
        case "inverse_gaussian":
            return -((y / mu - 1) ** 2) / y / 2
        case "poisson":
            return y * np.log(mu) - mu
        case "binomial":
            return np.log(np.where(y == 1, mu, 1 - mu))
        case "negative_binomial":
            alpha = np.exp(shape)
            rising = special.log1p(alpha * np.arange(y.max() + 1))
            own = (rising.cumsum() - rising)[y.astype(int)]
            return own + y * np.log(mu) - (y + 1 / alpha) * special.log1p(alpha * mu)
    top = inverse(eta - np.exp(shape))
    return np.log(np.where(y == 0, 1 - mu, np.where(y == 1, mu - top, top)))


class Maximum(NamedTuple):
    """The best point found."""

    value: float
    means: np.ndarray
    interior: bool


class Model:
    """A likelihood of the coefficients of some columns, and perhaps of a shape."""

    def __init__(self, family, link, columns, y):
        """Find the rows at the corners, which bound the predictor of every row."""
        self.family, self.link, self.y = family, link, y
        self.n_shapes = int(family in ("negative_binomial", "ordinal"))
        self.X = np.c_[np.ones(len(y)), columns, np.zeros((len(y), self.n_shapes))]
        self.low, self.high = allowed_predictors(family, link)
        corners = [columns.argmin(), columns.argmax()]
        if columns.shape[1] > 1:
            corners = spatial.ConvexHull(columns).vertices
        self.corner_rows, self.corners = corners, self.X[corners]

    def loss(self, params, held=()):
        """Return minus the log-likelihood, and its gradient. See `faces` for `held`."""
        eta = (self.X @ params).clip(self.low + SLACK / 2, self.high - SLACK / 2)
        moved = eta + 1j * STEP
        for row, edge in held:
            eta[row] = moved[row] = edge
        model, shape = (self.family, self.link, self.y), params[-1]
        rows = log_densities(*model, moved, shape)
        gradient = rows.imag @ self.X
        if self.n_shapes:
            gradient[-1] = log_densities(*model, eta, shape + 1j * STEP).imag.sum()
        if not np.isfinite(rows.sum() + gradient[-1]):
            return np.inf, np.zeros(len(params))
        return -rows.real.sum(), -gradient / STEP

    def faces(self):
        """Yield one or two neighbouring corner rows, each with an edge that fits it."""
        edges = [e for e in (self.low + SLACK, self.high - SLACK) if np.isfinite(e)]
        pins = {
            row: edge
            for row in self.corner_rows
            for edge in edges
            if abs(LINKS[self.link][1](edge) - self.y[row]) < INTERIOR
        }
        yield from ([pin] for pin in pins.items())
        if len(self.corner_rows) > 2:
            for pair in zip(
                self.corner_rows, np.roll(self.corner_rows, 1), strict=True
            ):
                if pins.keys() >= set(pair):
                    yield [(row, pins[row]) for row in pair]

    def start_on(self, held):
        """Return a point on a face, with the other corners well inside the edges."""
        rows, edges = map(list, zip(*held, strict=True))
        others = self.X[np.setdiff1d(self.corner_rows, rows)]
        # The least slack of the other corners is maximised, at a typical mean.
        typical = LINKS[self.link][0](self.y.mean())
        inwards = np.sign(typical - edges[0])
        found = optimize.linprog(
            np.r_[np.zeros(self.X.shape[1]), -1],
            A_ub=np.c_[-inwards * others, np.ones(len(others))],
            b_ub=np.full(len(others), -inwards * edges[0]),
            A_eq=np.c_[
                np.vstack([self.X[rows], self.X.mean(axis=0)]), np.zeros(len(rows) + 1)
            ],
            b_eq=[*edges, typical],
            bounds=(None, None),
        )
        feasible = found.success and self.margin(found.x[:-1]) > -ROUNDING
        return found.x[:-1] if feasible else None

    def starts(self, effort):
        """Yield a constant mean, then predictors that run between random means."""
        rng = np.random.default_rng(0)
        scale = np.abs(self.y).mean() / (2 if self.family == "ordinal" else 1)
        link, size = LINKS[self.link][0], self.X.shape[1]
        yield np.eye(size)[0] * link(scale)
        concave = self.link in CONCAVE[self.family]
        for at in range((N_CONCAVE_STARTS if concave else N_STARTS) * effort - 1):
            decades = ([-3, 2], [-2, 4]) if at % 3 == 2 else ([-2, 0], [0, 1])
            means = scale * 10 ** rng.uniform(*decades)
            if self.family in ("binomial", "ordinal"):
                means = means / (means + 1 - scale)
            near, far = link(means)
            params = np.r_[0, rng.normal(size=size - 1)]
            params[size - self.n_shapes :] = 0
            eta = self.X @ params
            params *= (far - near) / np.ptp(eta)
            params[0] = near - eta.min() * (far - near) / np.ptp(eta)
            yield params

    def constraints(self, held, unit):
        """Hold some corners on an edge and keep the rest inside, in SLSQP's form."""
        free = self.X[np.setdiff1d(self.corner_rows, [row for row, _ in held])]
        limits = [("eq", self.X[[row]], edge) for row, edge in held]
        limits += [("ineq", free, self.low + SLACK), ("ineq", -free, SLACK - self.high)]
        return [
            {
                "type": kind,
                "fun": lambda params, A, b: A @ params - b,
                "jac": lambda params, A, b: A,
                "args": (rows * unit, bound),
            }
            for kind, rows, bound in limits
            if np.isfinite(bound)
        ]

    def slsqp(self, start, held):
        """Run SLSQP, in units that suit the start. Return the loss and the point."""
        size, n = len(start), len(self.y)
        unit = np.full(size, np.abs(self.X @ start).mean() + 0.01)
        unit[size - self.n_shapes :] = 1

        def scaled(params):
            value, gradient = self.loss(params * unit, held)
            return value / n, gradient * unit / n

        found = optimize.minimize(
            scaled,
            start / unit,
            jac=True,
            method="SLSQP",
            bounds=[(None, None)] * (size - 1) + [LOG_SHAPES]
            if self.n_shapes
            else None,
            constraints=self.constraints(held, unit),
            options={"ftol": 1e-14, "maxiter": 100},
        )
        params, before = found.x * unit, self.loss(start, held)[0]
        strays = (abs(self.X[row] @ params - edge) for row, edge in held)
        if found.fun * n < before and max([-self.margin(params), *strays]) < ROUNDING:
            return found.fun * n, params
        return before, start

    def climb(self, params, held=()):
        """Start SLSQP again until it stops gaining."""
        loss = np.inf
        for _ in range(MAX_RESTARTS):
            before = loss
            loss, params = self.slsqp(params, held)
            if not loss < before - SAME_VALUE:
                break
        return loss, params

    def margin(self, params):
        """Return how far the predictor stays from its edges."""
        eta = self.corners @ params
        return min(eta.min() - self.low, self.high - eta.max())

    def maximise(self, effort):
        """Take the best of the starts, and polish it to a root of the gradient."""
        climbs = [
            self.climb(start, held)
            for held in self.faces()
            if (start := self.start_on(held)) is not None
        ]
        climbs += map(self.climb, self.starts(effort))
        loss, params = min(climbs, key=lambda climb: climb[0])
        root = optimize.root(lambda p: self.loss(p)[1], params, tol=1e-13).x
        if self.margin(root) > INTERIOR and self.loss(root)[0] < loss + ROUNDING:
            loss, params = self.loss(root)[0], root
        eta = (self.X @ params).clip(self.low + SLACK, self.high - SLACK)
        means = LINKS[self.link][1](eta)
        # Under separation the means reach an end while the predictor is unbounded.
        room = means if self.family in POWERS else np.abs([means, 1 - means])
        linear = (self.family, self.link) == ("gaussian", "identity")
        interior = linear or min(self.margin(params), room.min()) > INTERIOR
        return Maximum(-loss, means, interior)


def maximum(family, link, columns, y, effort=1):
    """Return the maximum. The negative binomial's may be its Poisson limit."""
    families = [family, "poisson"] if family == "negative_binomial" else [family]
    found = [Model(own, link, columns, y).maximise(effort) for own in families]
    return max(found, key=lambda own: own.value)


def reference(family, link, X, y, effort=1):
    """Return the statistic for x, and whether the full maximum is interior."""
    if len(np.unique(y)) < (3 if family == "ordinal" else 2):
        return np.nan, False
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        full = maximum(family, link, X.to_numpy(), y, effort)
        null = maximum(family, link, X[["z"]].to_numpy(), y, effort)
    statistic = 2 * (full.value - null.value)
    if family in POWERS:
        pearson = (y - full.means) ** 2 / full.means ** POWERS[family]
        statistic /= pearson.sum() / (len(y) - 3)
    return statistic, full.interior


def own_result(family, link, X, y):
    """Return skeval's statistic, status and cautions."""
    tester = EValueTester(
        treatments="x", controls="z", family=family, link=link, confidence=None
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SkevalWarning)
        return tester.fit(X, y).results_.loc[0, ["statistic", "status", "caution"]]


def compare(numbers):
    """Return a row for each of these fits."""
    rows = {}
    for number in numbers:
        case = draw(number)
        own, expected = own_result(*case), reference(*case)
        if abs(own["statistic"] - expected[0]) > TOLERANCE:
            expected = reference(*case, SECOND_LOOK)
        rows[number] = *case[:2], *own, *expected
    names = "family", "link", "statistic", "status", "caution", "expected", "interior"
    return pd.DataFrame.from_dict(rows, orient="index", columns=names)


def judge(table):
    """Return the errors of the ``ok`` rows by their cautions, and the clean share."""
    errors = (table["statistic"] - table["expected"]).abs()
    ok, edge = table["status"] == "ok", table["caution"].str.contains("on_boundary")
    groups = {
        "no caution": ok & (table["caution"] == ""),
        "another caution": ok & ~edge & (table["caution"] != ""),
        "on_boundary": ok & edge,
    }
    by_caution = {name: errors[rows].dropna() for name, rows in groups.items()}
    return by_caution, (ok & ~edge)[table["interior"]].mean()


def report(table):
    """Print the figures, and return whether they pass."""
    by_caution, clean = judge(table)
    print(table["status"].value_counts().to_string())
    for name, errors in by_caution.items():
        print(
            f"ok, {name}: {len(errors)} fits, {(errors > TOLERANCE).sum()} off by over "
            f"{TOLERANCE:g}, largest error {errors.max():.2g}"
        )
    print(
        f"interior maxima: {table['interior'].sum()}, of which {clean:.1%} are ok with "
        "no caution about a boundary"
    )
    errors = pd.concat(by_caution.values())
    if len(wrong := errors.index[errors > TOLERANCE]):
        print(table.loc[wrong].to_string())
    return by_caution["no caution"].max() <= TOLERANCE and clean >= LEAST_CLEAN_SHARE


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else N_FITS
    sys.exit(not report(compare(range(count))))
