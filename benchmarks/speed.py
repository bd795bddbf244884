"""Speed and memory on one thread, as ratios to a peer in the same run.

python benchmarks/speed.py [logistic gaussian small_sample selectors scaling soft_rank]
"""

from functools import partial

import glum
import jobs
import numpy as np
import statsmodels.api as sm
from common import paper_sized, peak_memory, run_chosen, seconds
from scipy import stats

from skeval import EValueTester, SoftRank, procedures


def glum_fit(X, y):
    glum.GeneralizedLinearRegressor(family="binomial", gradient_tol=1e-8).fit(X, y)


def statsmodels_fit(X, y):
    return sm.GLM(y, sm.add_constant(X), sm.families.Binomial()).fit().llf


def loop(fit, X, Y):
    """Fit each outcome's full model and its five null models."""
    for y in Y.T:
        fit(X, y)
        for j in range(5):
            fit(np.delete(X, j, axis=1), y)


def logistic():
    X, y = paper_sized()
    others = {
        "a loop of glum fits": partial(loop, glum_fit, X.to_numpy(), y.to_numpy()),
        "statsmodels": partial(loop, statsmodels_fit, X.to_numpy(), y.to_numpy()),
        "the same with intervals": jobs.paper_with_intervals(),
        "make_analysis": jobs.paper_recipe(),
    }
    for name, job in others.items():
        is_loop = job.func is loop  # The others are short, and so need more turns.
        ours, other = seconds(jobs.paper(), job, repeats=9 if is_loop else 49)
        print(f"Paper-sized: {ours:.3f} s; {name}: {other / ours:.2f} times as long")


def gaussian():
    X, y = jobs.gaussian_data()
    W, Y = sm.add_constant(X.to_numpy()), y.to_numpy()
    ours, peer = seconds(
        partial(EValueTester(confidence=None).fit, X, y),
        lambda: [sm.OLS(column, W).fit().pvalues for column in Y.T],
        repeats=3,
    )
    print(
        f"1,000 Gaussian outcomes: {ours:.2f} s, {peer / ours:.1f} times as fast as OLS"
    )


def selectors():
    rng = np.random.default_rng(0)

    def scores(size, share, shift):
        noise = np.sqrt(0.5) * (rng.normal() + rng.normal(size=size))
        return noise + shift * (np.arange(size) < share * size)

    def closed_ebh(z):
        return partial(procedures.closed_ebh, np.exp(3 * z - 4.5))

    def closed_by(z):
        return partial(procedures.closed_by, 2 * stats.norm.sf(np.abs(z)))

    def conditional_ebh(z):
        return partial(procedures.conditional_ebh, z, (np.eye(len(z)) + 1) / 2)

    cases = [(closed_ebh, 10**6), (closed_by, 10**4), (closed_by, 50_000)]
    cases += [(conditional_ebh, size) for size in (40, 1000, 10_000)]
    for rule, size in cases:
        draws = [scores(size, s, m) for s in (0.01, 0.1, 0.5, 1) for m in (2, 3, 5)]
        draws = (
            draws[4:5] if size in (50_000, 10_000) and rule is not closed_by else draws
        )
        times = [
            seconds(rule(z), repeats=1)[0] for z in draws[:: 1 + 3 * (size == 50_000)]
        ]
        (peer,) = seconds(partial(stats.false_discovery_control, rng.random(size)))
        print(
            f"{rule.__name__}, K = {size:,}: worst of {len(times)} inputs "
            f"{max(times):.3f} s, {max(times) / peer:,.0f} times scipy's BH"
        )


def scaling():
    tester = EValueTester(confidence=None)
    data = [paper_sized(n) for n in (10**4, 10**5, 10**6)]
    times = seconds(*(partial(tester.fit, *d) for d in data), repeats=3)
    print(
        f"10^4, 10^5, 10^6 rows: {times.round(2)} s, "
        f"steps of {(times[1:] / times[:-1]).round(1)}"
    )
    for X, y in (data[-1], (data[-1][0], data[-1][1].iloc[:, :1])):
        peak = peak_memory(partial(tester.fit, X, y))
        size = X.memory_usage().sum() + y.memory_usage().sum()
        print(
            f"  {y.shape[1]} outcomes: the fit adds {peak / size:.1f} times the input"
        )


def soft_rank():
    X, y = paper_sized(n_outcomes=1)
    for statistic in ("likelihood_ratio", "robust_score"):
        tester = EValueTester(SoftRank(1000, statistic, 0), confidence=None)
        arrays = X.to_numpy(), y.to_numpy()[:, 0]
        ours, peer = seconds(
            partial(tester.fit, X, y),
            lambda arrays=arrays: [glum_fit(*arrays) for _ in range(50)],
        ) / [5000, 50]
        print(
            f"Soft-rank, {statistic}: {ours * 1e3:.3f} ms, "
            f"1/{peer / ours:.0f} of a glum refit"
        )


def with_clusters(n, count, n_outcomes=8, **params):
    X, y = paper_sized(n, n_outcomes)
    X["cluster__school"] = np.arange(n) % count
    return partial(EValueTester(**params).fit, X, y)


def small_sample():
    cases = {
        "Paper-sized": jobs.paper,
        "Paper-sized, with intervals": partial(jobs.paper, 0.95),
        "1,000 Gaussian outcomes": jobs.wide_gaussian,
        **{
            f"Paper-sized, {count:,} clusters": partial(with_clusters, 11_884, count)
            for count in (50, 5000)
        },
    }
    for name, job in cases.items():
        classical, ours = seconds(job(), job(test="small_sample"), repeats=9)
        print(f"{name}: {ours:.3f} s, {ours / classical:.2f} times the classical time")
    fits = [with_clusters(n, 20, 1, test="small_sample") for n in (10**5, 10**6)]
    times, peaks = seconds(*fits, repeats=3), [peak_memory(fit) for fit in fits]
    print(
        f"20 clusters of 50,000 rows: {times[1]:.2f} s, {times[1] / times[0]:.1f} "
        f"times as long as of 5,000, in {peaks[1] / peaks[0]:.1f} times the memory"
    )


if __name__ == "__main__":
    run_chosen(logistic, gaussian, small_sample, selectors, scaling, soft_rank)
