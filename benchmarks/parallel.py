"""Whole analyses on two cores, against one.

python benchmarks/parallel.py [soft_rank grid threads]
"""

import sys
import threading
from functools import partial

import psutil
from common import paper_sized, seconds
from joblib.externals.loky import get_reusable_executor
from threadpoolctl import threadpool_limits

from skeval import (
    EValueTester,
    Multiverse,
    SoftRank,
    subsets,
)
from skeval.datasets import load_nhanes


def older(age, frame):
    return frame["age"] >= age


def grid():
    """The survey's grid, for each of five subsets. Starting the workers counts."""
    survey = load_nhanes()
    rules = {f"age from {age}": partial(older, age) for age in (0, 25, 30, 35, 40)}
    choices = {"controls": subsets(survey.controls), "subset": rules}
    tester = EValueTester(treatments=survey.treatments)
    data = survey.frame, survey.frame[survey.outcomes]

    def fit(n_jobs):
        get_reusable_executor().shutdown()
        Multiverse(tester, choices, n_jobs=n_jobs).fit(*data)

    one, two = seconds(partial(fit, 1), partial(fit, 2), repeats=3)
    print(
        f"The grid: {two:.1f} s on two cores, {one / two:.2f} times as fast as on one"
    )


def watch_memory(peaks, done):
    """Sample the memory of this process and its workers; shared pages count once."""
    while not done.wait(0.5):
        family = [psutil.Process(), *psutil.Process().children(recursive=True)]
        peaks.append(sum(process.memory_full_info().pss for process in family))


def soft_rank():
    X, y = paper_sized()
    (start,) = seconds(partial(EValueTester(n_jobs=2).fit, X, y), repeats=1)
    print(f"Starting two workers: {start:.1f} s")
    for statistic in ("robust_score", "likelihood_ratio"):
        strategy, peaks, done = SoftRank(5000, statistic, 0), [], threading.Event()
        threading.Thread(target=watch_memory, args=(peaks, done)).start()
        fits = (partial(EValueTester(strategy, n_jobs=n).fit, X, y) for n in (1, 2))
        one, two = seconds(*fits, repeats=1)
        done.set()
        print(
            f"40 hypotheses, B = 5,000, {statistic}: {two:.1f} s on two cores, "
            f"{one / two:.2f} times as fast as one, peak {max(peaks) / 1e9:.2f} GB"
        )


def threads():
    fit = partial(EValueTester().fit, *paper_sized(118_840))

    def limited():
        with threadpool_limits(1):
            fit()

    default, one = seconds(fit, limited, repeats=7)
    print(f"Default threading takes {default / one:.2f} times as long as one thread")


if __name__ == "__main__":
    for benchmark in (soft_rank, grid, threads):
        if benchmark.__name__ in sys.argv or len(sys.argv) == 1:
            benchmark()
            get_reusable_executor().shutdown()  # The next one starts its own workers.
