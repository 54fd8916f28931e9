import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch

from tests.lightning.processes import context
from tests.lightning.support import MEASURES, assert_same, blobs, write_csv
from torchgmm import load
from torchgmm._cli import main, usage
from torchgmm._cli.complaints import explain
from torchgmm._cli.config import read_config
from torchgmm.lightning import MixtureModule

CONFIGS = Path(__file__).parents[2] / "configs"
FIT = "fit --data.path x.csv --model.n_components 2"


def report(folder="run"):
    return json.loads(Path(folder, "report.json").read_text())


@pytest.fixture(autouse=True)
def _table(tmp_path):
    write_csv(tmp_path / "x.csv", a=blobs()[:, 0], b=blobs()[:, 1])


def test_the_penguins_reach_the_known_maximum(torchgmm):
    out = torchgmm(f"fit --config {CONFIGS}/penguins_em.yaml --out run", draws=True)
    facts = report()
    assert facts["log_likelihood"] * facts["n_rows"] == pytest.approx(-5150.7, abs=0.05)
    assert (facts["columns"], facts["n_dropped"], facts["converged"]) == (MEASURES, 2, True)
    assert "Left out 2 incomplete rows" in out
    assert Path("run/fit.png").read_bytes().startswith(b"\x89PNG")
    model = load("run/model.safetensors")
    assert all(facts[k] == getattr(model, k).tolist() for k in ("weights", "means", "covariances"))
    assert_same(MixtureModule.load_from_checkpoint("run/last.ckpt").model, model, atol=0)
    torchgmm("fit --config run/config.yaml --out again")
    assert report("again") == facts


def test_the_l2e_config_ignores_the_giants(torchgmm):
    torchgmm(f"fit --config {CONFIGS}/stars_l2e.yaml --out run")
    torchgmm(f"fit --config {CONFIGS}/stars_l2e.yaml --out em --model.method em")
    assert report("em")["covariances"][0][0][1] < 0 < report()["covariances"][0][0][1]


def test_the_gradient_config_finds_both_eruptions(torchgmm):
    torchgmm(f"fit --config {CONFIGS}/faithful_gradient.yaml --out run")
    assert sorted(round(mean[0]) for mean in report()["means"]) == [2, 4]
    assert report()["validation"]["nll"] < 4.5


def test_the_mixed_config_keeps_every_row(torchgmm):
    few = "--model.max_components 2 --model.n_init 1"
    torchgmm(f"fit --config {CONFIGS}/penguins_mixed.yaml --out run {few}")
    facts = report()
    assert (facts["n_rows"], facts["n_components"], len(facts["selection"])) == (344, 2, 2)
    torchgmm("fit --ckpt_path run/last.ckpt")
    assert report() == facts
    islands = {line.split(",")[-1] for line in torchgmm("sample --model run --seed 0").split()}
    assert islands == {"island", "Biscoe", "Dream", "Torgersen"}


def test_the_hurdle_config_beats_a_mixture_with_no_inputs(torchgmm):
    torchgmm(f"fit --config {CONFIGS}/medical_hurdle.yaml --out run --model.max_iter 3", draws=True)
    assert report()["validation"]["nll"] < report()["baselines"]["no_inputs"] - 0.05


@pytest.mark.slow
def test_the_head_config_is_calibrated(torchgmm):
    # A short run never cuts its rate, and at the config's its coverage swings from epoch to epoch.
    short = "--model.max_iter 8 --model.lr 0.001"
    torchgmm(f"fit --config {CONFIGS}/diamonds_head.yaml --out run {short}", draws=True)
    facts = report()
    assert len(facts["columns"]) == 9
    assert 0.85 < facts["validation"]["coverage"] < 0.95
    assert facts["validation"]["crps"] < 300  # a tenth of the price's mean deviation


@pytest.mark.slow
def test_the_two_process_config_reaches_the_same_maximum(tmp_path):
    line = f"-m torchgmm fit --config {CONFIGS}/penguins_ddp.yaml --out run".split()
    done = subprocess.run([sys.executable, *line], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Converged") == 1
    assert report(tmp_path / "run")["total_log_likelihood"] == pytest.approx(-5150.7, abs=0.05)


@pytest.mark.parametrize("method", ["em", "l2e", "gradient"])
@pytest.mark.slow
def test_a_killed_run_resumes_to_the_end_of_an_unbroken_one(torchgmm, tmp_path, method):
    line = f"fit --data.path {tmp_path}/x.csv --data.batch_size 16 --model.n_components 2"
    line += f" --model.method {method} --model.tol 0 --trainer.max_epochs 12"
    process = context.Process(target=main, args=(f"{line} --out {tmp_path}/run".split(),))
    process.start()
    while process.is_alive() and not Path("run/last.ckpt").exists():
        time.sleep(0.002)
    process.kill()
    process.join()
    assert process.exitcode == -signal.SIGKILL
    assert torch.load("run/last.ckpt")["torchgmm"]["epochs"] < 12
    torchgmm("fit --ckpt_path run/last.ckpt")
    torchgmm(f"{line} --out whole")
    assert_same(load("run/model.safetensors"), load("whole/model.safetensors"), atol=1e-10)


def test_a_run_that_met_its_limit_is_resumed_to_convergence(torchgmm):
    torchgmm(f"{FIT} --trainer.max_epochs 2")
    assert not report()["converged"]
    torchgmm("fit --ckpt_path run/last.ckpt")
    torchgmm(f"{FIT} --out whole")
    assert report() == report("whole")


def test_an_earlier_run_is_replaced_only_on_request_and_by_a_success(torchgmm):
    torchgmm(FIT)
    before = {path: path.read_bytes() for path in Path("run").iterdir()}
    assert "--overwrite" in torchgmm(FIT, fails=True)
    torchgmm(f"{FIT}00 --overwrite", fails=True)
    assert {path: path.read_bytes() for path in Path("run").iterdir()} == before
    torchgmm(f"{FIT} --overwrite --model.covariance_type diag --model.prior.dof 5")
    assert load("run/model.safetensors").covariance_type == "diag"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit --data.path x.csv", "Give --model.n_components"),
        ("fit --model.n_components 2", "Give --data.path"),
        (f"{FIT} --model.methd em", "Did you mean model.method?"),
        (f"{FIT} --columns a", "Did you mean data.columns?"),
        (f"{FIT} --model.method foo", "error: method must be one of"),
        (f"{FIT} --model.tol x", "--model.tol takes a number, not x."),
        (f"{FIT} --data.columns a,c", "there is no column 'c'"),
        (f"{FIT} --trainer.max_epochs 0", "ran no epoch"),
        (f"{FIT} --out x.csv", "not a folder"),
        ("fit --ckpt_path x.csv", "not a torchgmm checkpoint"),
        ("fit --config none.yaml", "no file none.yaml"),
        ("fti", "invalid choice"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_no_folder(torchgmm, line, message):
    assert message in torchgmm(line, fails=True)
    assert not Path("run").exists()


YAML = "model:\n  n_components: 2  # K\ndata:\n  path: x.csv\n  columns: [é, no, 010]\n"
LAUGHS = "a0: &a0 1\n" + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i}, ' * 9}]\n" for i in range(9))


@pytest.mark.parametrize(
    "saved",
    [
        YAML.encode("utf-8-sig"),
        YAML.encode("utf-16"),
        YAML.encode("cp1252"),
        YAML.replace("\n", "\r\n").encode(),
    ],
)
def test_a_config_reads_the_same_however_it_was_saved(tmp_path, saved):
    (tmp_path / "c.yaml").write_bytes(saved)
    data = {"path": str(tmp_path / "x.csv"), "columns": ["é", "no", "010"]}
    assert read_config(str(tmp_path / "c.yaml")) == {"model": {"n_components": 2}, "data": data}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (YAML + "model: {}", 'line 6: found duplicate key "model"'),
        (YAML.replace("  ", "\t"), "line 2: YAML cannot have a tab there"),
        (YAML.replace(" ", "\xa0"), "line 2: YAML cannot have a no-break space"),
        (YAML + "  seed: [1\n", "line 7"),
        (YAML + "  sed: 1\n", "Did you mean data.seed?"),
        (YAML + "modle: 1\n", "Did you mean model?"),
        (YAML.replace("n_components", "n_component"), "no setting model.n_component. Did you"),
        (LAUGHS, "Use fewer aliases"),
        ("out: !!python/name:os.getcwd", "could not determine a constructor"),
    ],
)
def test_a_fault_in_a_config_is_named(torchgmm, text, message):
    Path("c.yaml").write_text(text)
    assert message in torchgmm("fit --config c.yaml", fails=True)


def test_help_needs_no_lightning_and_names_real_flags():
    code = "import sys; from torchgmm._cli import main; main(['--help']); main(['fit', '--help'])"
    code += "; assert 'pytorch_lightning' not in sys.modules"
    out = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "--model.n_components" in out.stdout
    flags = {
        word.strip(",") for word in usage._FIT.split() if word.startswith("--") and "." in word
    }
    assert not [f for f in flags if "no setting" in explain(f"unrecognized arguments: {f}")]
