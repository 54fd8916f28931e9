import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from benchmarks import real


def benchmark(options, saved):
    """What it printed, and its records."""
    options += " --peers scikit-learn --kernels torch --repeats 1 --threads 1"
    command = [sys.executable, "-m", "benchmarks", *options.split(), "--save", saved]
    done = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout, json.loads(saved.read_text())


def test_the_benchmark_gives_us_and_scikit_learn_the_same_work(tmp_path):
    out, (*ours, theirs) = benchmark("em --cases many-small --scale 0.002", tmp_path / "a.json")
    assert theirs["job"]["library"] == "scikit-learn"
    assert ours
    for record in ours:
        expected = theirs["result"]["log_likelihood"]
        assert record["result"]["log_likelihood"] == pytest.approx(expected, abs=1e-5)
    assert out.count(" yes |") == len(ours) + 1


def test_the_default_fit_is_timed_on_a_users_own_table(tmp_path):
    np.save(path := tmp_path / "x.npy", x := real.load("diamonds", scale=0.01))
    options = f"default --table {path} --components 1 --covariance-type diag"
    out, records = benchmark(options, tmp_path / "a.json")
    expected = stats.norm(x.mean(0), x.std(0)).logpdf(x).sum(-1).mean()
    found = {record["job"]["library"]: record["result"]["log_likelihood"] for record in records}
    assert found == pytest.approx({"torchgmm": expected, "scikit-learn": expected}, abs=1e-4)
    assert "540 × 4" in out
