"""Both Lightning packages, with the Trainer's own tools."""

import importlib
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from torchmetrics import MetricCollection

from tests.lightning.support import blobs, loader, trainer
from tests.support import close
from torchgmm import Mixture, metrics

pytestmark = pytest.mark.filterwarnings("ignore:The 90% intervals", "ignore:The fit did not")

PACKAGES = {
    "pytorch_lightning": "torchgmm.lightning",
    "lightning.pytorch": "torchgmm.lightning.pytorch",
}
FRAME = pd.DataFrame(blobs(200).numpy(), columns=["a", "b"])


class Package:
    def __init__(self, name, folder):
        self.theirs, self.ours = map(importlib.import_module, (name, PACKAGES[name]))
        self.tuner, self.folder = importlib.import_module(f"{name}.tuner").Tuner, folder

    def trainer(self, **options):
        warnings.filterwarnings("ignore", module="lightning")
        return trainer(self.theirs.Trainer, default_root_dir=self.folder, **options)

    def make(self, kind, frame=FRAME, **settings):
        torch.manual_seed(0)
        if kind == "MixtureModule":
            return self.ours.MixtureModule(2, seed=0, **settings), self.ours.TableDataModule(frame)
        module = self.ours.DensityRegressor(2, **{"hidden": [4], "max_iter": 4} | settings)
        return module, self.ours.TableDataModule(frame, target="b")


@pytest.fixture(params=PACKAGES)
def package(request, tmp_path):
    return Package(request.param, tmp_path)


both_kinds = pytest.mark.parametrize("kind", ["MixtureModule", "DensityRegressor"])


def answer(module):
    return module(FRAME) if hasattr(module, "model") else module(FRAME).mean


@both_kinds
def test_a_checkpoint_loads_and_resumes_under_the_other_package(package, kind, tmp_path):
    other = Package(next(name for name in PACKAGES if name != package.theirs.__name__), tmp_path)
    (whole, data), path = package.make(kind), tmp_path / "a.ckpt"
    package.trainer().fit(whole, data)
    (first := package.trainer(max_epochs=2)).fit(*package.make(kind))
    first.save_checkpoint(path)
    loaded = getattr(other.ours, kind).load_from_checkpoint(path)
    assert answer(loaded).equal(answer(first.lightning_module))
    resumed, data = other.make(kind)
    other.trainer().fit(resumed, data, ckpt_path=path)
    close(answer(resumed), answer(whole), 1e-6)


@both_kinds
def test_each_of_two_validation_loaders_has_its_scores(package, kind):
    (module, _), x = package.make(kind), blobs(200)
    parts = [x, x[:50], x[50:] + 1]
    train, *vals = (loader(*(p.split(1, 1) if "Reg" in kind else [p])) for p in parts)
    package.trainer().fit(module, train, vals)
    first, second = package.trainer().test(module, vals, verbose=False)
    for number, val in enumerate(vals):
        (alone,) = package.trainer().test(module, val, verbose=False)
        close((first | second)[f"test_nll/dataloader_idx_{number}"], alone["test_nll"])
    close(first["test_nll"], first["test_nll/dataloader_idx_0"])
    assert len(package.trainer().predict(module, vals)) == 2


def test_weights_are_averaged_and_checkpointed(package, tmp_path):
    seen = []

    class Watch(package.theirs.Callback):
        def on_train_batch_end(self, _, module, *batch):
            seen.append(module.head.linear.weight.detach().clone())

    module, data = package.make("DensityRegressor")
    fitter = package.trainer(callbacks=[package.theirs.callbacks.WeightAveraging(), Watch()])
    fitter.fit(module, data)
    close(module.head.linear.weight, torch.stack(seen).mean(0), 1e-6)
    fitter.save_checkpoint(tmp_path / "a.ckpt")
    close(answer(type(module).load_from_checkpoint(tmp_path / "a.ckpt")), answer(module), 1e-6)
    with pytest.raises(ValueError, match="no weights to average"):
        package.trainer(callbacks=package.theirs.callbacks.EMAWeightAveraging()).fit(
            *package.make("MixtureModule")
        )


def test_the_rate_is_found_and_the_run_is_then_as_if_it_had_been_given(package):
    (module, data), fitter = package.make("DensityRegressor"), package.trainer()
    rate = package.tuner(fitter).lr_find(module, data, num_training=30).suggestion()
    fitter.fit(module, data)
    package.trainer().fit(*(given := package.make("DensityRegressor", lr=rate)))
    close(answer(module), answer(given[0]), 1e-6)


@both_kinds
def test_the_batch_size_is_scaled(package, kind):
    (module, data), fitter = package.make(kind), package.trainer()
    size = package.tuner(fitter).scale_batch_size(
        module, datamodule=data, init_val=16, max_trials=3
    )
    assert size == data.batch_size == 64
    fitter.fit(module, data)
    given, data = package.make(kind)
    data.batch_size = 64
    package.trainer().fit(given, data)
    close(answer(module), answer(given), 1e-6)


def test_a_regressor_is_not_resumed_on_a_changed_table(package, tmp_path):
    (first := package.trainer(max_epochs=1)).fit(*package.make("DensityRegressor"))
    first.save_checkpoint(path := tmp_path / "a.ckpt")
    package.trainer().fit(*package.make("DensityRegressor", FRAME[["b", "a"]]), ckpt_path=path)
    with pytest.raises(ValueError, match="other rows"):
        package.trainer().fit(*package.make("DensityRegressor", FRAME[1:]), ckpt_path=path)


def test_numpy_scalars_are_stored_as_plain_settings(package, tmp_path):
    options = {"header": np.True_, "skip_rows": np.int64(0), "na_values": [np.float32(-9)]}
    head = {"family": np.str_("student_t"), "dof": np.float32(4), "standardize": np.True_}
    for module, target in [
        (package.ours.DensityRegressor(np.int64(1), hidden=np.array([4]), **head), np.str_("b")),
        (package.ours.MixtureModule(np.int64(1), tol=np.float32(0.1), seed=np.int32(1)), None),
    ]:
        fitter = package.trainer(max_epochs=1)
        fitter.fit(module, package.ours.TableDataModule(FRAME, target=target, **options))
        fitter.save_checkpoint(tmp_path / "a.ckpt")
        assert answer(type(module).load_from_checkpoint(tmp_path / "a.ckpt")).equal(answer(module))


@pytest.mark.parametrize("precision", ["bf16-true", "bf16-mixed", "64-true"])
def test_a_hurdle_trains_at_any_precision(package, precision):
    module, data = package.make("DensityRegressor", FRAME.clip(lower=0))
    package.trainer(precision=precision).fit(module, data)
    assert module.head.family.has_atoms
    assert module._history[-1] < 1.7


NORMAL = Mixture([1.0], [[0.0]], covariances=[[[1.0]]])


def test_sums_stay_in_float64_whatever_the_module_is_cast_to():
    metric, x = (
        torch.nn.Sequential(metrics.NegativeLogLikelihood()).to(torch.bfloat16)[0],
        blobs(999),
    )
    for value in x[:, :1].split(1):
        metric.update(NORMAL, value)
    close(metric.compute(), -NORMAL.log_prob(x[:, :1]).mean())


def test_a_collection_keeps_levels_apart_that_agree_on_the_first_batch():
    both = MetricCollection({str(q * 100)[:2]: metrics.IntervalCoverage(q) for q in (0.5, 0.9)})
    for value in 0.0, 1.0:
        both.update(NORMAL, torch.tensor([value]))
    close(list(both.compute().values()), [0.5, 1])
