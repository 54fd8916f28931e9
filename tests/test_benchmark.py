import json
import subprocess
import sys
from pathlib import Path

import pytest


def test_the_benchmark_gives_us_and_scikit_learn_the_same_work(tmp_path):
    saved = tmp_path / "results.json"
    options = "em --cases many-small --peers scikit-learn --kernels torch --scale 0.002"
    options += " --repeats 1 --threads 1"
    command = [sys.executable, "-m", "benchmarks", *options.split(), "--save", saved]
    done = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr

    *ours, theirs = json.loads(saved.read_text())
    assert theirs["job"]["library"] == "scikit-learn"
    assert ours
    for record in ours:
        expected = theirs["result"]["log_likelihood"]
        assert record["result"]["log_likelihood"] == pytest.approx(expected, abs=1e-5)
    assert done.stdout.count(" yes |") == len(ours) + 1
