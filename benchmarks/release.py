"""Speed on one thread, against the first release in the same run.

python benchmarks/release.py [names of jobs in jobs.py]

It needs a git checkout, from which it unpacks that release.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

RELEASE, HERE = "225eaab", Path(__file__).resolve().parent
TURNS = 3
#: The repeats of each job within one process.
REPEATS = {
    "linear_grid": 1,
    "survey_grid": 1,
    "wide_logistic": 1,
    "paper": 15,
    "paper_with_intervals": 15,
    "paper_conditional": 15,
    "wide_gaussian": 3,
    "million_rows": 1,
    "soft_rank": 1,
}


def time_in(root, job):
    command = [sys.executable, HERE / "jobs.py", job, str(REPEATS[job])]
    environment = os.environ | {"PYTHONPATH": str(root)}
    return float(subprocess.check_output(command, env=environment))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as released:
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=HERE.parent)
        subprocess.run(["tar", "-x", "-C", released], input=archive, check=True)
        for job in sys.argv[1:] or REPEATS:
            times = [
                [time_in(root, job) for root in (released, HERE.parent)]
                for _ in range(TURNS)
            ]
            then, now = np.median(times, axis=0)
            print(f"{job}: {now:.3f} s, {then / now:.2f} times as fast as {then:.3f} s")
