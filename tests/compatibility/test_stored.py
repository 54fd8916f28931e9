"""What a release stored opens, and goes on as it would have."""

import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import safetensors.torch
import torch

from tests.compatibility import stored
from tests.compatibility.stored import CHECKPOINTS, MODULES, RUNS, WAVES, scores, train
from tests.lightning.support import Interrupt, Interrupted, loader, trainer
from tests.support import close, quietly, same_parameters
from torchgmm import EM, L2E, GaussianMixture, Prior, load
from torchgmm._cli import main, pictures
from torchgmm.lightning import DensityRegressor, MixtureModule

FOLDER = Path(__file__).parent / "format1"
pytestmark = pytest.mark.filterwarnings("ignore:::pytorch_lightning")


def expected_of(name):
    return safetensors.torch.load_file(FOLDER / f"{name}.expected.safetensors")


@pytest.mark.parametrize("name", MODULES)
def test_what_format_1_stored_scores_as_it_did(name):
    record = expected_of(name)
    x, expected = record.pop("x"), record.pop("scores")
    module = MODULES[name]()
    module.load_state_dict({key.removeprefix("state."): value for key, value in record.items()})
    close(scores(module, x), expected, 1e-5)
    if hasattr(module, "save"):
        loaded = load(FOLDER / f"{name}.safetensors")
        close(loaded(x), expected, 1e-5)
        assert loaded.report.converged.all()
        assert (loaded.reg_covar, loaded.missing) == (module.reg_covar, module.missing)


@pytest.mark.parametrize("name", CHECKPOINTS)
def test_a_run_that_format_1_checkpointed_goes_on(name):
    path, expected = FOLDER / f"{name}.ckpt", expected_of(name)
    own = {"family": stored.Gamma()} if name == "em_own_family" else {}
    stopped = MixtureModule.load_from_checkpoint(path, **own).model
    resumed = train(name, epochs=6, checkpoint=path).lightning_module.model
    close(stopped.means, expected["stopped"])
    close(resumed.report.history[:3], expected["history"][:3])
    close(resumed.means, expected["resumed"], 1e-6)


@pytest.mark.parametrize("name", CHECKPOINTS)
def test_every_stored_tensor_of_a_run_is_read_back(name, tmp_path):
    """The same data would give the same floors and priors anyway, so these are changed."""
    checkpoint = torch.load(FOLDER / f"{name}.ckpt")
    then = checkpoint["torchgmm"]
    for tensor in then["limits"].values():
        tensor.copy_(tensor * 1.25 + 1e-30 if tensor.is_floating_point() else ~tensor)
    torch.save(checkpoint, tmp_path / "then.ckpt")
    module = MixtureModule(2, **CHECKPOINTS[name][0], tol=0.0, max_iter=3)
    ended = stored.fit_under_trainer(module, CHECKPOINTS[name][1], 4, tmp_path / "then.ckpt")
    ended.save_checkpoint(tmp_path / "now.ckpt")
    now = torch.load(tmp_path / "now.ckpt")["torchgmm"]
    pairs = [(then[part], now[part]) for part in ("limits", "run")]
    for old, new in [(then["run"].pop("state"), now["run"]["state"]), *pairs]:
        torch.testing.assert_close({key: new[key] for key in old}, old, rtol=0, atol=0)


def test_a_run_from_before_momentum_goes_on_without_it(tmp_path):
    checkpoint = torch.load(FOLDER / "em.ckpt")
    checkpoint["hyper_parameters"]["tol"] = None  # with which a new run would be accelerated
    torch.save(checkpoint, tmp_path / "em.ckpt")
    stored.fit_under_trainer(module := MixtureModule(2), WAVES, 6, tmp_path / "em.ckpt")
    close(module.model.means, expected_of("em")["resumed"])


def test_a_regressor_that_format_1_checkpointed_goes_on():
    path, expected = FOLDER / "regressor.ckpt", expected_of("regressor")
    stopped = DensityRegressor.load_from_checkpoint(path)
    resumed = stored.train_regressor(epochs=6, checkpoint=path).lightning_module
    close(stored.regressor_scores(stopped), expected["stopped"], 1e-5)
    close(stored.regressor_scores(resumed), expected["resumed"], 1e-4)


@pytest.mark.parametrize("name", RUNS)
def test_a_run_folder_of_format_1_predicts_resumes_and_repeats(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(pictures, "draw", lambda *_: [])
    run, expected = shutil.copytree(FOLDER / name, tmp_path / name), expected_of(name)
    resumed, found = expected.pop("resumed"), stored.predictions(run)
    for column, values in expected.items():
        close(found[column], values, 0.02 if column == "tail_probability" else 1e-5)
    with quietly():
        assert main(["fit", "--ckpt_path", f"{run}/last.ckpt", "--trainer.max_epochs", "6"]) == 0
        assert main(["fit", "--config", f"{run}/config.yaml", "--out", "again"]) == 0
    close(stored.predictions(run)["log_density"], resumed, 1e-4)
    assert stored.predictions("again").keys() >= expected.keys()


@pytest.fixture
def pickled():
    return torch.load(FOLDER / "pickled.pt", weights_only=False)


def test_modules_that_format_1_pickled_score_save_and_fit(pickled, tmp_path):
    expected = expected_of("pickled")
    x = expected.pop("x")
    for name, values in expected.items():
        close(scores(module := pickled[name], x), values, 1e-5)
        if hasattr(module, "save"):
            assert module.report.converged.all()
            module.save(tmp_path / "model.safetensors")
            close(load(tmp_path / "model.safetensors")(x), values, 1e-5)
            with quietly():
                assert (module.fit(x, warm_start=True).score(x) > values.mean(-1)).all()
    close(pickled["distribution"].log_prob(x), expected["tied"], 1e-5)
    assert pickled["selection"].best.bic(WAVES) == pytest.approx(
        pickled["selection"].table[0]["bic"]
    )
    assert repr(pickled["methods"]) == repr([EM(Prior(dof=5)), L2E(trim=0.1)])


def test_an_online_fit_that_format_1_pickled_still_has_its_first_rows(pickled):
    fresh = GaussianMixture(2).partial_fit(WAVES[:30])
    for model in (pickled["online"], fresh):
        torch.manual_seed(0)
        model.partial_fit(WAVES[30:])
    same_parameters(pickled["online"], fresh)
    assert pickled["online"].seen == len(WAVES)


def test_lightning_modules_that_format_1_pickled_score_and_train(pickled):
    mixture, regressor = pickled["lightning"], pickled["regressor"]
    close(mixture.model.means, expected_of("em_prior")["stopped"])
    close(stored.regressor_scores(regressor), before := expected_of("regressor")["stopped"], 1e-5)
    stored.fit_under_trainer(mixture, WAVES, epochs=6)
    same_parameters(mixture.model, train("em_prior", epochs=6).lightning_module.model)
    stored.fit_under_trainer(regressor, (stored.MIXED[:, 2:], WAVES), epochs=6)
    assert stored.regressor_scores(regressor).mean() > before.mean()


def test_every_class_in_a_module_that_format_1_pickled_in_training_is_found():
    """Such a pickle holds the Trainer's insides too, so only the names in it are pinned."""
    for address in (FOLDER / "interrupted.txt").read_text().split():
        module, _, name = address.rpartition(".")
        assert callable(pickle.loads(f"c{module}\n{name}\n.".encode()))


def test_a_module_pickled_in_training_keeps_its_model_and_not_the_driver(tmp_path):
    module = MixtureModule(2, tol=0)
    with pytest.raises(Interrupted):
        trainer(callbacks=Interrupt(tmp_path / "a.ckpt", 2, 1)).fit(module, loader(WAVES))
    same_parameters(pickle.loads(pickled := pickle.dumps(module)).model, module.model, 0)
    assert b"torchgmm._fit.run" not in pickled


def test_an_old_address_is_found_before_the_package_is_imported():
    code = r"import pickle; pickle.loads(b'ctorchgmm.families._discrete\nPoisson\n.')"
    subprocess.run([sys.executable, "-c", code], check=True)
