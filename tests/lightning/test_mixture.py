import numpy as np
import pytest
import torch
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint
from pytorch_lightning.loggers import CSVLogger
from torch.utils.data import DataLoader, IterableDataset

import torchgmm
from tests.lightning.support import (
    MEANS,
    MEASURES,
    PENGUINS,
    Interrupt,
    Interrupted,
    assert_same,
    blobs,
    loader,
    trainer,
    write_csv,
)
from torchgmm import (
    EM,
    L2E,
    FitWarning,
    GaussianMixture,
    MixtureModel,
    Prior,
    Variational,
    families,
)
from torchgmm.lightning import DensityRegressor, MixtureModule, TableDataModule

pytestmark = pytest.mark.filterwarnings("ignore:The fit did not converge")
METHODS = ["em", "l2e", "gradient"]


def fitted(module, data, val=None, **options):
    trainer(**options).fit(module, data, val)
    return module.model


def table(tmp_path, x=None, **options):
    x = blobs() if x is None else x
    return TableDataModule(write_csv(tmp_path / "x.csv", a=x[:, 0], b=x[:, 1]), **options)


@pytest.mark.parametrize(
    "method",
    ["em", "l2e", EM("auto"), EM(Prior(concentration=2.0, mean=np.zeros(2))), L2E(smoothing=0.5)],
)
def test_the_trainer_gives_the_fit_in_memory(method):
    x = blobs()
    expected = GaussianMixture(2).fit(x, method, init=MEANS)
    model = fitted(MixtureModule(2, method, init=np.array(MEANS)), loader(x))
    assert_same(model, expected)
    assert model.report.converged
    assert model.report.n_iter == expected.report.n_iter
    torch.testing.assert_close(model.report.log_likelihood, expected.score(x))


def test_gradient_ascent_reaches_the_maximum(tmp_path):
    model = fitted(MixtureModule(2, "gradient", seed=0), table(tmp_path))
    assert model.report.converged
    assert model.report.log_likelihood > GaussianMixture(2).fit(blobs()).score(blobs()) - 2e-3


def test_a_model_given_by_hand_is_the_start():
    def start():
        return GaussianMixture.from_parameters(
            [0.5, 0.5], MEANS, np.stack([np.eye(2)] * 2)
        ).double()

    module = MixtureModule(2, max_iter=3, frozen=["means"])
    module.model = start()
    assert_same(fitted(module, loader(blobs())), start().fit(blobs(), max_iter=3, frozen=["means"]))
    module = MixtureModule(2, max_iter=3, init=start().distribution())
    assert_same(fitted(module, loader(blobs())), start().fit(blobs(), max_iter=3))


def test_a_saved_model_is_a_start(tmp_path):
    model = GaussianMixture(2).fit(blobs(), init=MEANS, max_iter=2)
    model.save(tmp_path / "m.safetensors")
    module = MixtureModule(2, init=str(tmp_path / "m.safetensors"), max_iter=2)
    assert_same(fitted(module, loader(blobs())), model.fit(blobs(), warm_start=True, max_iter=2))
    with pytest.raises(ValueError, match="Make the settings agree"):
        fitted(MixtureModule(3, init=str(tmp_path / "m.safetensors")), loader(blobs()))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("batch", "limit"), [(1, "max_epochs"), (2, "max_steps")])
def test_a_run_resumed_from_any_batch_ends_as_an_unbroken_one(tmp_path, method, batch, limit):
    def run(ckpt_path=None, **options):
        module = MixtureModule(2, method, init=MEANS, tol=0)
        data = table(tmp_path, batch_size=32, val_fraction=0.1)
        (t := trainer(**{limit: 7}, **options)).fit(module, data, ckpt_path=ckpt_path)
        assert t.global_step == t.current_epoch == module.model.report.n_iter == 7
        return module.model

    with pytest.raises(Interrupted):
        run(callbacks=Interrupt(tmp_path / "a.ckpt", 3, batch))
    assert_same(run(tmp_path / "a.ckpt"), run(), atol=1e-12)


def test_a_default_run_with_moves_and_a_point_mass_resumes_to_the_same_end(tmp_path):
    x = torch.cat([blobs(3000), torch.full((500, 2), -9.0).double()])

    def run(ckpt_path=None, **options):
        module = MixtureModule(4, seed=0)
        trainer(**options).fit(module, loader(x, batch_size=2000), ckpt_path=ckpt_path)
        return module.model

    with pytest.raises(Interrupted):
        run(callbacks=Interrupt(tmp_path / "a.ckpt", 2, 0))
    resumed = run(tmp_path / "a.ckpt")
    assert_same(resumed, run(), atol=1e-12)
    assert resumed.report.point_masses.sum() == 1


def test_resuming_refuses_other_data_and_other_settings(tmp_path):
    (t := trainer(max_epochs=2)).fit(MixtureModule(2), loader(blobs()))
    t.save_checkpoint(path := tmp_path / "a.ckpt")
    with pytest.raises(ValueError, match="fitted to other data"):
        trainer().fit(MixtureModule(2), loader(blobs(seed=1)), ckpt_path=path)
    with pytest.raises(ValueError, match="method='em', but this run has 'l2e'"):
        trainer().fit(MixtureModule(2, "l2e"), loader(blobs()), ckpt_path=path)
    with pytest.raises(ValueError, match="is of MixtureModule, not DensityRegressor"):
        trainer().validate(DensityRegressor(2), loader(blobs(), blobs()), ckpt_path=path)


def test_a_trainer_given_more_epochs_goes_on():
    module, t = MixtureModule(2, init=MEANS, tol=0), trainer(max_epochs=2)
    t.fit(module, loader(blobs()))
    t.fit_loop.max_epochs = 5
    t.fit(module, loader(blobs()))
    assert_same(module.model, GaussianMixture(2).fit(blobs(), init=MEANS, tol=0, max_iter=5))


def test_min_epochs_leaves_a_converged_fit_alone():
    expected = GaussianMixture(1).fit(blobs())
    assert_same(fitted(MixtureModule(1), loader(blobs()), min_epochs=8), expected)


@pytest.mark.parametrize("method", METHODS)
def test_validation_scores_the_checkpointed_parameters(tmp_path, method):
    x, held = blobs(), blobs(40, seed=1)
    best = ModelCheckpoint(tmp_path, monitor="val_loss")
    options = {"logger": CSVLogger(tmp_path), "enable_checkpointing": True}
    stop = EarlyStopping("val_loss", min_delta=1e-2, patience=2)
    module = MixtureModule(2, method, init=MEANS, tol=0)
    assert fitted(module, loader(x), loader(held), callbacks=[best, stop], **options).report
    assert stop.stopped_epoch
    model = MixtureModule.load_from_checkpoint(best.best_model_path).model
    loss = model.l2e_loss(held, normalize=True) if method == "l2e" else -model.score(held)
    assert model.means.dtype == torch.float64
    assert float(best.best_model_score) == pytest.approx(float(loss.detach()), rel=1e-6)
    assert "train_loss" in next(tmp_path.rglob("metrics.csv")).read_text()


@pytest.mark.parametrize(("precision", "dtype"), [(32, torch.float32), (64, torch.float64)])
def test_the_dtype_survives_a_checkpoint(tmp_path, precision, dtype):
    module, t = MixtureModule(2, max_iter=2), trainer(precision=precision)
    t.fit(module, loader(blobs().float()))
    t.save_checkpoint(tmp_path / "a.ckpt")
    loaded = MixtureModule.load_from_checkpoint(tmp_path / "a.ckpt")
    assert loaded.model.means.dtype == dtype
    assert_same(loaded.model, module.model, atol=0)
    assert loaded.model.report.n_iter == 2
    (answer,) = trainer().predict(loaded, loader(blobs(), batch_size=200))
    assert answer["component"].equal(module.model.predict(blobs()))


def test_a_loader_with_no_length_and_a_limit_on_batches():
    class Stream(IterableDataset):
        def __iter__(self):
            return iter(blobs().split(32))

    for limit, n_rows in [(1.0, 101), (2, 64)]:
        module = MixtureModule(2, init=MEANS, max_iter=3)
        model = fitted(module, DataLoader(Stream(), None), limit_train_batches=limit)
        assert_same(model, GaussianMixture(2).fit(blobs()[:n_rows], init=MEANS, max_iter=3))


def test_weights_labels_and_missing_values_reach_the_model(tmp_path):
    x, weight = blobs(), torch.arange(101) % 3
    labels = torch.where(torch.arange(101) < 20, (x.sum(1) > 3).long(), -1)
    x[::7, 0] = torch.nan
    words = [["high", "low"][k] if k >= 0 else "" for k in labels]
    path = write_csv(tmp_path / "x.csv", a=x[:, 0], w=weight, kind=words, b=x[:, 1])
    data = TableDataModule(path, weight="w", labels="kind", batch_size=40)
    model = fitted(MixtureModule(2, missing="marginalize", init=MEANS), data)
    expected = GaussianMixture(2, missing="marginalize")
    assert_same(model, expected.fit(x, sample_weight=weight, labels=labels, init=MEANS))
    assert model.feature_names == ["a", "b"]


def test_a_product_is_given_by_column_names(tmp_path):
    family = {"gaussian": MEASURES[:2], "categorical": ["island"]}
    module, t = MixtureModule(3, family=family, seed=0, max_iter=30), trainer()
    t.fit(module, data := TableDataModule(PENGUINS, MEASURES[:2], categorical="island"))
    product = families.Product([(families.Gaussian(), [0, 1]), (families.Categorical(3), [2])])
    assert repr(module.model.family) == repr(product).replace("=3", "=[3]")
    t.save_checkpoint(tmp_path / "a.ckpt")
    x = next(iter(data.train_dataloader()))["x"]
    assert MixtureModule.load_from_checkpoint(tmp_path / "a.ckpt")(x).equal(module(x))


def test_a_family_object_survives_a_checkpoint(tmp_path):
    x = blobs().abs().mul(3).floor()
    module, t = MixtureModule(2, family=families.Poisson(), init=MEANS), trainer()
    t.fit(module, loader(x))
    t.save_checkpoint(tmp_path / "a.ckpt")
    expected = MixtureModel(families.Poisson(), 2).fit(x, init=MEANS)
    torch.testing.assert_close(
        MixtureModule.load_from_checkpoint(tmp_path / "a.ckpt")(x), expected(x)
    )


def test_auto_is_the_choice_of_select(tmp_path):
    module = MixtureModule("auto", covariance_type="auto", max_components=3, seed=0)
    model = fitted(module, table(tmp_path))
    best = torchgmm.select(blobs(), range(1, 4), seed=0).best
    assert (model.n_components, model.covariance_type) == (2, best.covariance_type)
    assert_same(model, best, atol=1e-2)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: MixtureModule("three"), "whole number"),
        (lambda: MixtureModule(2, "l2e", prior="auto"), "prior is a setting of method 'em'"),
        (lambda: MixtureModule(2, prior={"dog": 3}), "Each key of prior"),
        (lambda: MixtureModule(2, torchgmm.Gradient(batch_size=8)), "batches are the loader's"),
        (lambda: fitted(MixtureModule(2), loader(blobs(), drop_last=True)), "drop_last=False"),
        (lambda: fitted(MixtureModule(2), iter(blobs().split(50))), "partial_fit"),
        (lambda: fitted(MixtureModule(2), loader(blobs(96).reshape(32, 3, 2))), "must be rows"),
        (lambda: fitted(MixtureModule(2), loader(blobs()), precision="bf16-true"), "precision"),
        (lambda: trainer().validate(MixtureModule(2), loader(blobs())), "not fitted"),
        (
            lambda: fitted(MixtureModule(2), TableDataModule(PENGUINS, categorical="island")),
            "'island' holds categories",
        ),
        (
            lambda: fitted(MixtureModule(2, family="poisson"), TableDataModule(PENGUINS)),
            "column 'bill_length_mm'",
        ),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(
    ("settings", "family", "method"),
    [
        ({"family": "student_t"}, families.StudentT(), "em"),
        ({"family": "student_t", "dof": 4, "noise": True}, families.StudentT(dof=4), "em"),
        ({"family": "negative_binomial", "prior": "auto"}, families.NegativeBinomial(), EM("auto")),
        (
            {"covariance_type": "VVE", "shrinkage": "auto"},
            families.Gaussian("VVE"),
            EM(shrinkage="auto"),
        ),
        (
            {"method": "variational", "process": "dirichlet"},
            families.Gaussian(),
            Variational(process="dirichlet"),
        ),
    ],
    ids=str,
)
def test_settings_give_the_fit_in_memory_through_a_checkpoint(tmp_path, settings, family, method):
    x = blobs().square().round() if any(family.discrete_columns(2)) else blobs()

    def run(ckpt_path=None, **options):
        module = MixtureModule(2, init=MEANS, seed=0, **settings)
        (t := trainer(**options)).fit(module, loader(x), ckpt_path=ckpt_path)
        t.save_checkpoint(tmp_path / "end.ckpt")
        return MixtureModule.load_from_checkpoint(tmp_path / "end.ckpt").model

    with pytest.raises(Interrupted):
        run(callbacks=Interrupt(tmp_path / "a.ckpt", 3, 1))
    wanted = MixtureModel(family, 2, noise="noise" in settings).fit(x, method, init=MEANS, seed=0)
    torch.testing.assert_close(run(tmp_path / "a.ckpt")(x), wanted(x), atol=1e-6, rtol=0)


def test_dof_is_only_for_student_t():
    with pytest.raises(ValueError, match="dof is a setting of the family student_t"):
        MixtureModule(2, dof=4)


def test_a_warning_points_at_the_user_and_outlives_the_silencing_of_lightning():
    with pytest.warns(FitWarning, match="did not converge") as caught:
        trainer(max_epochs=2).fit(MixtureModule(3, init=blobs()[:3]), loader(blobs()))
    assert [each.filename for each in caught if each.category is FitWarning] == [__file__]
