import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from benchmarks import awkward, growth, real
from benchmarks.peak import peak_of


def benchmark(options, saved):
    """What it printed, and its records."""
    options += " --peers scikit-learn --kernels torch --repeats 1 --threads 1"
    command = [sys.executable, "-m", "benchmarks", *options.split(), "--save", saved]
    done = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout, json.loads(saved.read_text())


@pytest.mark.slow
def test_the_benchmark_gives_us_and_scikit_learn_the_same_work(tmp_path):
    out, (*ours, theirs) = benchmark("em --cases many-small --scale 0.002", tmp_path / "a.json")
    assert theirs["job"]["library"] == "scikit-learn"
    assert ours
    for record in ours:
        expected = theirs["result"]["log_likelihood"]
        assert record["result"]["log_likelihood"] == pytest.approx(expected, abs=1e-5)
    assert out.count(" yes |") == len(ours) + 1


@pytest.mark.slow
def test_the_default_fit_is_timed_on_a_users_own_table(tmp_path):
    np.save(path := tmp_path / "x.npy", x := real.load("diamonds", scale=0.01))
    options = f"default --table {path} --components 1 --covariance-type diag"
    out, records = benchmark(options, tmp_path / "a.json")
    expected = stats.norm(x.mean(0), x.std(0)).logpdf(x).sum(-1).mean()
    found = {record["job"]["library"]: record["result"]["log_likelihood"] for record in records}
    assert found == pytest.approx({"torchgmm": expected, "scikit-learn": expected}, abs=1e-4)
    assert "540 × 4" in out


@pytest.mark.filterwarnings("ignore::torchgmm.FitWarning")
@pytest.mark.parametrize("name", growth.AXES)
def test_the_jobs_of_each_axis_answer_for_all_their_rows(name):
    shape = replace(growth.AXES[name].shapes(0.01)[0], n_components=1)
    answers = {job: call() for job, call in growth.calls(shape, "cpu").items()}
    n_rows = shape.n_queries or shape.n_rows * (shape.n_sets or shape.n_groups or 1)
    assert (
        answers["impute"].isfinite().sum() == answers["sample"].numel() == n_rows * shape.n_features
    )


@pytest.mark.parametrize("job", [awkward.samples, awkward.head_samples])
def test_plain_torch_draws_as_much_as_we_do(job):
    ours, plain = (call() for call in job(0.1).values())
    assert ours.numel() == plain.numel()
    assert ours.std().item() == pytest.approx(plain.std().item(), rel=0.03)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux can tell")
def test_the_peak_counts_what_a_call_has_freed_again():
    assert peak_of(lambda: np.ones(10**7).sum()) == pytest.approx(8e7, rel=0.2)
