"""Groups with priors and NaN, streams with weights of 0, and labels with a rare class."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

from tests.compatibility.stored import Gamma
from tests.lightning.support import trainer
from tests.support import METHODS, blobs, close, model_of, quietly, same_parameters
from torchgmm import (
    EM,
    FitWarning,
    GaussianMixture,
    Gradient,
    MixtureDensityHead,
    MixtureModel,
    Prior,
    select,
)
from torchgmm.families import Categorical, Gaussian, NegativeBinomial, Poisson, Product, StudentT
from torchgmm.lightning import DensityRegressor, MixtureModule
from torchgmm.lightning._encoder import Encoder
from torchgmm.metrics import NegativeLogLikelihood

pytestmark = pytest.mark.filterwarnings("ignore:::pytorch_lightning")


@pytest.mark.parametrize("n_groups", [2, 3])
def test_the_tensors_of_a_prior_are_not_indexed_by_group(n_groups):
    x, groups = blobs(90, 2)[0] + torch.tensor([0, 100]), torch.arange(90) % n_groups

    def fit(kind):
        prior = Prior(mean=kind([0.0, 100.0]), scale=kind([1.0, 2.0]), mean_precision=10)
        return GaussianMixture(1).fit(x, EM(prior), groups=groups)

    same_parameters(model := fit(torch.tensor), fit(list))
    rows = x[groups == 1]
    close(model.means[1, 0], (rows.sum(0) + torch.tensor([0, 1000])) / (len(rows) + 10))


def test_nor_are_those_of_a_family():
    @dataclass(repr=False)
    class Scaled(Poisson):
        exposure: torch.Tensor

    x = torch.arange(12.0)
    model = MixtureModel(Scaled(torch.ones(1)), 1).fit(x, groups=torch.arange(12) // 4)
    close(model.means.flatten(), [1.5, 5.5, 9.5], 1e-6)


def test_groups_with_a_prior_share_a_level_that_only_a_large_one_has():
    groups = torch.cat([torch.zeros(40_000), 1 + torch.arange(60) % 3]).long()
    x = (torch.arange(len(groups)) % torch.where(groups == 0, 4, 2)).double()
    model = MixtureModel(Categorical(), 1).fit(x, EM("auto"), groups=groups)
    close(model.components["probabilities"][:2, 0, 0], [[0.25] * 4, [0.5, 0.5, 0, 0]], 1e-6)


@pytest.mark.parametrize("layout", ["groups", "batch"])
def test_a_model_that_never_saw_a_column_is_flagged(layout):
    x, groups = 170 + torch.randn(3, 50, 2), torch.arange(150) // 50

    def fit():
        table = {"x": x} if layout == "batch" else {"x": x.flatten(0, 1), "groups": groups}
        return GaussianMixture(1, missing="marginalize").fit(**table)

    x[1, :, 1] = torch.nan
    with pytest.warns(FitWarning, match=r"Column 1 is all NaN for 1 of 3 models .*\[1\]") as caught:
        assert fit().report.degenerate.tolist() == [False, True, False]
    assert len(caught) == 1
    with pytest.warns(FitWarning, match="all NaN"):
        GaussianMixture(1, missing="marginalize").partial_fit(x)
    x[..., 1] = torch.nan
    with pytest.raises(ValueError, match="Column 1 has only NaN"):
        fit()


def waits_and_a_constant(family):
    x = torch.tensor(np.random.default_rng(0).gamma([3, 40], size=(100, 2)).reshape(-1, 1))
    return x if isinstance(family, Gamma) else torch.cat([x, torch.full_like(x, 7)], -1)


def with_and_without_nothing(x, place):
    batches = [{"x": rows, "sample_weight": torch.ones(len(rows))} for rows in x.split(50)]
    nothing = {"x": torch.full_like(x[:9], torch.nan), "sample_weight": torch.zeros(9)}
    return [*batches[:place], nothing, *batches[place:]], batches


@pytest.mark.parametrize("place", [0, 2])
@pytest.mark.parametrize(
    ("family", "method"), [(Gamma(), "em"), *((Gaussian(), method) for method in METHODS)]
)
def test_a_batch_of_no_weight_has_no_effect(family, method, place):
    x, options = waits_and_a_constant(family), {"seed": 0, "n_init": 1, "max_iter": 2, "tol": 0}

    def ways(batches):
        yield MixtureModel(family, 2).fit(batches, method, **options)
        module = MixtureModule(2, method, family=family, **options)
        trainer().fit(module, DataLoader(batches, batch_size=None))
        yield module.model
        if method == "em":
            yield select(batches, [1, 2], family=family, **options).best
            torch.manual_seed(0)
            online = MixtureModel(family, 2)
            for batch in batches:
                online.partial_fit(**batch)
            yield online
            for batch in batches:
                online.em_step(**batch)
            yield online

    with quietly():
        found, wanted = ([m(x) for m in ways(each)] for each in with_and_without_nothing(x, place))
    close(torch.stack(found), torch.stack(wanted))


@pytest.mark.parametrize("step", ["em_step", "l2e_step"])
def test_a_step_leaves_a_model_with_no_weight_as_it_is(step):
    model, weight = model_of(batch=(2,)), torch.tensor([[0.0], [1.0]]).expand(2, 300)
    before = model.weights.detach()
    getattr(model, step)(blobs(gap=2)[0], weight)
    assert ((model.weights - before).abs().amax(-1) > 1e-12).tolist() == [False, True]


def test_an_empty_group_or_set_harms_no_family():
    x = waits_and_a_constant(Gamma())
    wanted = MixtureModel(Gamma(), 1).fit(x).means
    weight = torch.tensor([[0.0], [1.0]]).expand(2, 200)
    for options in {"groups": torch.ones(200, dtype=int)}, {"sample_weight": weight}:
        with pytest.warns(FitWarning, match="degenerate for 1 of 2"):
            close(MixtureModel(Gamma(), 1).fit(x, **options).means[1], wanted)


def test_rows_of_no_weight_do_not_set_a_regressors_units():
    x, weight = torch.randn(40, 1), (torch.arange(40) < 20).float()
    batch = {"x": x, "y": x + 1e6 * (1 - weight[:, None]), "sample_weight": weight}
    module = DensityRegressor(1)
    trainer(max_epochs=1).fit(module, DataLoader([batch], batch_size=None))
    close(module.eval()(x).mean, x, 0.01)


@pytest.mark.parametrize(
    ("method", "weight_mode", "known"),
    [
        ("gradient", "softmax", 1),
        (Gradient(batch_size=20_000), "projected", 1),
        ("em", "softmax", 0.5),
    ],
)
def test_a_rare_class_keeps_its_component(method, weight_mode, known):
    labels = (torch.arange(60_000) % 2).index_fill(0, 10 + 100 * torch.arange(20), 2)
    x = torch.randn(60_000, 2) + 8 * labels.unsqueeze(-1)
    given = labels.where(torch.rand(60_000) < known, -1)
    model = GaussianMixture(3, weight_mode=weight_mode).fit(x, method, labels=given, seed=0)
    close(model.weights[2] * 60_000 / 20, 1, 0.02)
    close(model.means[2], x[labels == 2].mean(0), 0.01)


def test_rows_with_no_label_keep_their_component_among_many_that_have_one():
    cluster = torch.arange(60_000) % 3
    x = torch.randn(60_000, 2) + 8 * cluster.unsqueeze(-1)
    model = (
        GaussianMixture(3)
        .init_from(x[:9])
        .fit(x, labels=cluster.where(cluster < 2, -1), max_iter=0)
    )
    close(model.covariances[2], torch.eye(2), 0.15)


def test_where_every_row_is_labelled_select_chooses_only_the_type():
    x, labels = blobs(k=2)
    for data, given in (x, labels), ([{"x": x, "labels": labels}], None):
        found = select(data, labels=given)
        assert [row["n_components"] for row in found.table] == [2] * 4


def test_a_loader_that_masks_at_random_can_be_resumed(tmp_path):
    x = torch.randint(2, (200, 3)).double()

    def train(epochs, checkpoint=None):
        masked = DataLoader(
            [x], None, collate_fn=lambda x: x.where(torch.rand(200, 3) > 0.1, torch.nan)
        )
        module = MixtureModule(2, family="bernoulli", missing="marginalize", n_init=1, tol=0)
        (ended := trainer(max_epochs=epochs)).fit(module, masked, ckpt_path=checkpoint)
        return ended

    train(2).save_checkpoint(tmp_path / "a.ckpt")
    assert train(4, tmp_path / "a.ckpt").lightning_module.model.report.n_iter == 4


def test_a_family_of_the_users_own_may_have_attributes_with_everyday_names():
    family = Gamma()
    vars(family).update(dict.fromkeys(["size", "columns", "clusters", "names", "discrete"], 10))
    x = torch.rand(50, 1).double() + 1
    close(MixtureModel(family, 1).fit(x).means[0], x.mean(0), 1e-5)


def test_a_product_starts_as_robustly_as_its_parts():
    x = torch.randn(300, 2).double() + 6 * (torch.arange(300) % 3)[:, None]
    x[:4] *= 1e4
    plain, product = StudentT("diag"), Product([(StudentT("diag"), [0, 1])])
    scores = [MixtureModel(f, 3).fit(x, n_init=1, seed=0).score(x) for f in (plain, product)]
    close(*scores, 1e-3)


def test_nothing_that_is_frozen_counts_as_a_parameter():
    x = torch.stack([torch.randn(200), torch.randint(9, (200,)) ** 2], -1).double()
    model = MixtureModel(Product([(StudentT(), 0), (NegativeBinomial(), 1)]), 2).fit(x, seed=0)
    model.fit(x, frozen=["weights", "means", "covariances"])
    close(model.aic(x), -2 * model.log_prob(x).sum())


def test_a_product_starts_from_one_whose_parts_it_can_take():
    x = torch.stack([torch.randn(200), torch.randn(200), torch.arange(200) % 3], -1).double()
    start = MixtureModel(Product([(Gaussian("diag"), [0, 1]), (Categorical(), 2)]), 1).fit(x)
    model = MixtureModel(Product([(Gaussian(), [0, 1]), (Categorical(3), 2)]), 1)
    close(model.fit(x, init=start.distribution(), max_iter=0).score(x), start.score(x))


def test_a_confident_category_has_no_negative_variance():
    head = MixtureDensityHead(8, 1, 1, family=Categorical(12))
    assert (head(300 * torch.randn(3000, 8)).variance >= 0).all()


def test_a_prediction_that_is_first_read_in_inference_mode_keeps_its_graph():
    p = MixtureDensityHead(2, 1, 2)(torch.randn(3, 2))
    with torch.inference_mode():
        assert p.weights.shape == (3, 2)
    assert p.mean.requires_grad


def test_inputs_that_would_be_misread_are_refused():
    with pytest.raises(ValueError, match="whiten must be"):
        MixtureDensityHead(2, 2, 1, whiten="no")
    with pytest.raises(ValueError, match="at least 0"):
        NegativeLogLikelihood().update(GaussianMixture(1, 1), torch.ones(2, 1), -torch.ones(2))
    with pytest.raises(ValueError, match="Column 1 of x must hold category codes from 0 to 2"):
        Encoder([0, 3], standardize=False)(torch.tensor([[0.0, 1.7]]))
