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
from torchgmm._formats.names import FORMAT
from torchgmm.lightning import DensityRegressor, MixtureModule

FOLDERS = [Path(__file__).parent / f"format{version}" for version in range(1, FORMAT + 1)]
FIRST = FOLDERS[0]
pytestmark = pytest.mark.filterwarnings("ignore:::pytorch_lightning")


def expected_of(folder, name):
    return safetensors.torch.load_file(folder / f"{name}.expected.safetensors")


def in_each_format(names):
    """The present format must have them all, and an earlier one has those of its day."""
    cases = [
        pytest.param(folder, name, id=f"{folder.name}-{name}")
        for folder in FOLDERS
        for name in names
        if folder is FOLDERS[-1] or (folder / f"{name}.expected.safetensors").exists()
    ]
    return pytest.mark.parametrize(("folder", "name"), cases)


@in_each_format(MODULES)
def test_what_was_stored_scores_as_it_did(folder, name):
    record = expected_of(folder, name)
    x, expected = record.pop("x"), record.pop("scores")
    module = MODULES[name]()
    module.load_state_dict({key.removeprefix("state."): value for key, value in record.items()})
    close(scores(module, x), expected, 1e-5)
    if hasattr(module, "save"):
        loaded = load(folder / f"{name}.safetensors")
        close(loaded(x), expected, 1e-5)
        assert loaded.report.converged.all()
        assert (loaded.reg_covar, loaded.missing) == (module.reg_covar, module.missing)


@in_each_format(CHECKPOINTS)
def test_a_checkpointed_run_goes_on(folder, name):
    path, expected = folder / f"{name}.ckpt", expected_of(folder, name)
    own = {"family": stored.Gamma()} if name == "em_own_family" else {}
    stopped = MixtureModule.load_from_checkpoint(path, **own).model
    resumed = train(name, epochs=6, checkpoint=path).lightning_module.model
    close(stopped.means, expected["stopped"])
    close(resumed.report.history[:3], expected["history"][:3])
    close(resumed.means, expected["resumed"], 1e-6)


@in_each_format(CHECKPOINTS)
def test_every_stored_tensor_of_a_run_is_read_back(folder, name, tmp_path):
    """The same data would give the same floors and priors anyway, so these are changed."""
    checkpoint = torch.load(folder / f"{name}.ckpt")
    then = checkpoint["torchgmm"]
    for tensor in then["limits"].values():
        tensor.copy_(tensor * 1.25 + 1e-30 if tensor.is_floating_point() else ~tensor)
    torch.save(checkpoint, tmp_path / "then.ckpt")
    module = MixtureModule(2, **CHECKPOINTS[name][0], tol=0.0, max_iter=3)
    ended = stored.fit_under_trainer(module, CHECKPOINTS[name][1], 4, tmp_path / "then.ckpt")
    ended.save_checkpoint(tmp_path / "now.ckpt")
    now = torch.load(tmp_path / "now.ckpt")["torchgmm"]
    # Format 2 listed the values of point masses, which their floor has made needless.
    then["limits"] = {k: v for k, v in then["limits"].items() if not k.endswith("atoms.values")}
    then["limits"] = {
        k: v for k, v in then["limits"].items() if k in now["limits"] or v.max() > 1e-20
    }
    # Each pass now chooses its own precision, and the passes are counted by `n_iter`.
    then["run"] = {k: v for k, v in then["run"].items() if k not in ("levels", "passes")}
    pairs = [(then[part], now[part]) for part in ("limits", "run")]
    for old, new in [(then["run"].pop("state"), now["run"]["state"]), *pairs]:
        torch.testing.assert_close(
            {key: new[key] for key in old}, old, rtol=0, atol=0, equal_nan=True
        )


def test_a_run_from_before_momentum_goes_on_without_it(tmp_path):
    checkpoint = torch.load(FIRST / "em.ckpt")
    checkpoint["hyper_parameters"]["tol"] = None  # with which a new run would be accelerated
    torch.save(checkpoint, tmp_path / "em.ckpt")
    stored.fit_under_trainer(module := MixtureModule(2), WAVES, 6, tmp_path / "em.ckpt")
    close(module.model.means, expected_of(FIRST, "em")["resumed"])


def test_a_checkpointed_regressor_goes_on(folder):
    path, expected = folder / "regressor.ckpt", expected_of(folder, "regressor")
    stopped = DensityRegressor.load_from_checkpoint(path)
    resumed = stored.train_regressor(epochs=6, checkpoint=path).lightning_module
    close(stored.regressor_scores(stopped), expected["stopped"], 1e-5)
    close(stored.regressor_scores(resumed), expected["resumed"], 1e-4)


@in_each_format(RUNS)
def test_a_run_folder_predicts_resumes_and_repeats(folder, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(pictures, "draw", lambda *_: [])
    run, expected = shutil.copytree(folder / name, tmp_path / name), expected_of(folder, name)
    resumed, found = expected.pop("resumed"), stored.predictions(run)
    for column, values in expected.items():
        close(found[column], values, 0.02 if column == "tail_probability" else 1e-5)
    with quietly():
        assert main(["fit", "--ckpt_path", f"{run}/last.ckpt", "--trainer.max_epochs", "6"]) == 0
        assert main(["fit", "--config", f"{run}/config.yaml", "--out", "again"]) == 0
    close(stored.predictions(run)["log_density"], resumed, 1e-4)
    assert stored.predictions("again").keys() >= expected.keys()


@pytest.fixture(params=FOLDERS, ids=lambda folder: folder.name)
def folder(request):
    return request.param


@pytest.fixture
def pickled(folder):
    return torch.load(folder / "pickled.pt", weights_only=False)


def test_pickled_modules_score_save_and_fit(folder, pickled, tmp_path):
    expected = expected_of(folder, "pickled")
    x = expected.pop("x")
    for name, values in expected.items():
        close(scores(module := pickled[name], x), values, 1e-5)
        if hasattr(module, "save"):
            assert module.report.converged.all()
            module.save(tmp_path / "model.safetensors")
            close(load(tmp_path / "model.safetensors")(x), values, 1e-5)
            module.reg_covar = module.reg_covar or 0  # under which EM can only gain
            with quietly():
                assert (module.fit(x, warm_start=True).score(x) > values.mean(-1)).all()
    close(pickled["distribution"].log_prob(x), expected["tied"], 1e-5)
    assert pickled["selection"].best.bic(WAVES) == pytest.approx(
        pickled["selection"].table[0]["bic"]
    )
    assert repr(pickled["methods"]) == repr([EM(Prior(dof=5)), L2E(trim=0.1)])


@pytest.mark.parametrize("folder", FOLDERS[:2], ids=lambda folder: folder.name)
def test_a_pickled_distribution_keeps_its_missing_values_and_its_noise(folder):
    """Of a model with projected weights that marginalizes, and in format 2 has noise."""
    found = torch.load(folder / "projected.pt", weights_only=False)
    close(found["model"](found["x"]), found["scores"])
    close(found["distribution"].expand((2,))[0].log_prob(found["x"]), found["scores"])


def test_a_pickled_online_fit_still_has_its_first_rows(pickled):
    fresh = GaussianMixture(2).partial_fit(WAVES[:30])
    for model in (pickled["online"], fresh):
        torch.manual_seed(0)
        model.partial_fit(WAVES[30:])
    same_parameters(pickled["online"], fresh)
    assert pickled["online"].seen == len(WAVES)


def test_pickled_lightning_modules_score_and_train(folder, pickled):
    mixture, regressor = pickled["lightning"], pickled["regressor"]
    close(mixture.model.means, expected_of(folder, "em_prior")["stopped"])
    close(
        stored.regressor_scores(regressor),
        before := expected_of(folder, "regressor")["stopped"],
        1e-5,
    )
    stored.fit_under_trainer(mixture, WAVES, epochs=6)
    same_parameters(mixture.model, train("em_prior", epochs=6).lightning_module.model)
    stored.fit_under_trainer(regressor, (stored.MIXED[:, 2:], WAVES), epochs=6)
    after = stored.regressor_scores(regressor)
    slack = 0 if folder is FIRST else 0.05  # later ones hold rows back, which may score worse
    assert not after.allclose(before)
    assert after.mean() > before.mean() - slack


def test_every_class_in_a_module_that_format_1_pickled_in_training_is_found():
    """Such a pickle holds the Trainer's insides too, so only the names in it are pinned."""
    for address in (FIRST / "interrupted.txt").read_text().split():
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


@pytest.mark.parametrize("folder", FOLDERS[1:], ids=lambda folder: folder.name)
def test_stored_names_still_stand_for_their_codes(folder):
    for model in (
        load(folder / "named.safetensors"),
        torch.load(folder / "named.pt", weights_only=False),
    ):
        close(stored.named_scores(model), expected_of(folder, "named")["scores"])
        assert model.class_names == ["Adelie", "Chinstrap", "Gentoo"]


def test_a_run_of_fixed_length_resumes_with_its_point_masses(tmp_path):
    x = torch.cat([torch.zeros(100, 1), 5 + torch.randn(200, 1)]).double()
    stopped, resumed, unbroken = (MixtureModule(2, tol=0, seed=0) for _ in range(3))
    stored.fit_under_trainer(stopped, x, 2).save_checkpoint(tmp_path / "a.ckpt")
    stored.fit_under_trainer(resumed, x, 4, tmp_path / "a.ckpt")
    stored.fit_under_trainer(unbroken, x, 4)
    assert resumed.model.report.point_masses.any()
    same_parameters(resumed.model, unbroken.model)


def test_a_run_from_before_the_default_regularization_goes_on_without_it(tmp_path):
    x = torch.cat([WAVES, torch.tensor([[40.0, 40.0]])])

    def module():
        return MixtureModule(2, init=[[0, 0], [40, 40]])

    stored.fit_under_trainer(module(), x, 1).save_checkpoint(path := tmp_path / "a.ckpt")
    checkpoint = torch.load(path)
    del checkpoint["torchgmm"]["rule"]
    torch.save(checkpoint, earlier := tmp_path / "earlier.ckpt")
    now, then = (stored.fit_under_trainer(module(), x, 99, p) for p in (path, earlier))
    assert now.lightning_module.model.report.regularized
    assert then.lightning_module.model.report.degenerate
