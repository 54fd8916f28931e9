"""The recipes of docs/architecture.md: an addition needs its own code and its registration."""

import inspect
import math
from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch
from scipy import special, stats

from tests.compatibility import stored
from tests.compatibility.test_stored import FIRST, expected_of
from tests.lightning.support import loader, trainer
from tests.support import blobs, close, quietly, r_table, same_parameters
from torchgmm import EM, GaussianMixture, MixtureDensityHead, MixtureModel, _tree, load, select
from torchgmm._fit import search
from torchgmm._formats import names, trees
from torchgmm._math.moments import Moments
from torchgmm._methods.em import EMState
from torchgmm._methods.registry import METHODS
from torchgmm._settings.methods import with_method_options
from torchgmm.families import Gaussian
from torchgmm.families._estimator import Estimator
from torchgmm.families._family import Family, spread_out
from torchgmm.families._gaussian.structures import STRUCTURES, Diagonal
from torchgmm.lightning import MixtureModule

pytestmark = pytest.mark.filterwarnings("ignore:::pytorch_lightning")


@dataclass(frozen=True, kw_only=True)
class DampedState(EMState):
    damping: torch.Tensor


@dataclass(frozen=True)
class DampedEM(EM):
    """Keeps a share of the old weights."""

    damping: float = 0.5

    def _begin(self, start, problem):
        state = super()._begin(start, problem)
        return DampedState(**vars(state), damping=torch.full_like(problem.total, self.damping))

    def _update(self, state, problem, sums):
        new = super()._update(state, problem, sums)
        weights = new.parameters.weights.lerp(state.parameters.weights, state.damping[:, None])
        damped = replace(new.parameters, logits=weights.log())
        return DampedState(**vars(new) | {"parameters": damped}, damping=state.damping)


@pytest.fixture
def _damped(monkeypatch):
    monkeypatch.setitem(METHODS, "em", DampedEM)
    monkeypatch.setitem(names.FIELDS, DampedState, {"damping": names.Added("damping", otherwise=0)})


@pytest.mark.usefixtures("_damped")
@pytest.mark.parametrize("settings", [{"damping": 0.9}, {"method": DampedEM(damping=0.9)}])
def test_a_new_option_reaches_the_trainer_and_its_checkpoints(settings, tmp_path):
    options = {"init": [[0.0, 0.0], [1.0, 1.0]], "tol": 0}

    def train(epochs, checkpoint=None):
        module = MixtureModule(2, **settings, **options)
        return stored.fit_under_trainer(module, stored.WAVES, epochs, checkpoint)

    train(2).save_checkpoint(tmp_path / "a.ckpt")
    resumed = train(5, tmp_path / "a.ckpt").lightning_module.model
    damped, plain = (
        GaussianMixture(2).fit(stored.WAVES, method, max_iter=5, **options)
        for method in (DampedEM(damping=0.9), EM())
    )
    same_parameters(resumed, damped)
    assert (damped.weights - plain.weights).abs().max() > 1e-3


@pytest.mark.usefixtures("_damped")
def test_a_new_option_is_shown_to_the_parser_with_a_plain_type():
    function = with_method_options(before="last")(lambda *, last=0, **options: None)
    parameters = inspect.signature(function).parameters
    assert parameters["damping"].annotation == float | None
    assert "Prior" not in str(parameters["prior"].annotation)
    assert "batch_size" not in parameters


@pytest.mark.usefixtures("_damped")
def test_a_checkpoint_from_before_a_field_resumes_as_it_would_have():
    resumed = stored.train("em", epochs=6, checkpoint=FIRST / "em.ckpt").lightning_module.model
    close(resumed.means, expected_of(FIRST, "em")["resumed"], 1e-6)


def test_what_a_checkpoint_cannot_name_is_refused():
    with pytest.raises(ValueError, match="cannot name DampedEM"):
        MixtureModule(2, DampedEM())
    with pytest.raises(TypeError, match="'damping'"):
        MixtureModule(2, damping=0.5)
    state = DampedState(*[None] * 7, damping=torch.zeros(1))
    with pytest.raises(LookupError, match=r"DampedState\.damping has no stored name"):
        trees.store(state)
    with pytest.raises(ValueError, match="damaged: it lacks objective"):
        trees.restore(replace(state, objective=torch.zeros(1), damping=None), {})


class WaitingTime(Family):
    """Exponential columns, from the abstract methods alone."""

    def log_prob(self, components, x, missing=False):
        return -(components["log_mean"].sum(-1, keepdim=True) + (1 / self.means(components)) @ x.mT)

    def draw(self, components, chosen, generator):
        means = self.means(components).take_along_dim(chosen.unsqueeze(-1), -2)
        return means * torch.ones_like(means).exponential_(generator=generator)

    def means(self, components):
        return components["log_mean"].exp()

    def variances(self, components):
        return self.means(components).square()

    def moments(self, components, x, shares, missing=False):
        return (Moments(shares @ x),)

    def estimator(self, origin, ridge, dtype):
        return WaitingEstimator()

    def placeholder(self, n_components, n_features):
        return {"log_mean": spread_out(n_components, n_features)}


class WaitingEstimator(Estimator):
    def maximize(self, old, count, moments, held):
        return self.constrain({"log_mean": moments[0].mean.log()}, old, held)


@pytest.mark.parametrize("method", ["em", "gradient"])
def test_a_new_family_is_fitted_saved_and_named_in_settings(method, monkeypatch, tmp_path):
    monkeypatch.setitem(names.FAMILIES, "WaitingTime", WaitingTime)
    x = torch.empty(600, 2).double().exponential_() * torch.tensor([1.0, 30.0]).repeat(300)[:, None]
    module = MixtureModule(2, method, family="waiting_time", seed=0, n_init=2)
    trainer().fit(module, loader(x, batch_size=600))
    MixtureModel(WaitingTime(), 2).fit(x, method, seed=0, n_init=2).save(tmp_path / "m.safetensors")
    for model in (module.model, load(tmp_path / "m.safetensors")):
        means, weights = model.means.detach(), model.weights.detach()
        close(means.sort(0).values.log(), [[0, 0], [math.log(30)] * 2], 0.15)
        each = stats.expon(scale=means).logpdf(x[:, None]).sum(-1)
        close(model(x), special.logsumexp(each, -1, b=weights.numpy()))
        close(model.aic(x) / 2 + model(x).sum(), 5)
    with pytest.raises(ValueError, match="has no prior"):
        module.model.fit(x, EM("auto"))


class EqualShape(Diagonal):
    """mclust's VEI: a volume for each component, and one diagonal shape."""

    name = "equal_shape"

    def estimate(self, scatter, count, old):
        volume = old.square().log().mean(-2, keepdim=True).exp()
        for _ in range(10):
            shape = (count * scatter / volume).sum(-3, keepdim=True)
            shape = shape / shape.log().mean(-2, keepdim=True).exp()
            volume = (scatter / shape).mean(-2, keepdim=True).clamp(min=1e-300)
        return volume * shape

    def n_parameters(self, n_components, n_features):
        return n_components + n_features - 1


def test_a_new_structure_is_fitted_by_em_alone_and_not_by_default(kernel, monkeypatch):
    monkeypatch.setitem(STRUCTURES, "equal_shape", EqualShape())
    x = r_table("datasets", "iris", "Sepal.Length", "Sepal.Width", "Petal.Length", "Petal.Width")
    model = GaussianMixture(3, covariance_type="equal_shape").fit(x, seed=0, n_init=4)
    assert model.score(x) * 150 == pytest.approx(-339.469, abs=0.01)  # as mclust 6.0 has it
    close(model.aic(x) / 2 + model(x).sum(), 20)
    assert "equal_shape" not in {row["covariance_type"] for row in select(x, 1).table}
    for refused in (
        lambda: model.fit(x, "gradient"),
        lambda: model.fit(x, "l2e"),
        lambda: model.l2e_step(x),
        lambda: model.fit(x, EM(accelerate=True)),
        lambda: MixtureDensityHead(2, 2, 2, covariance_type="equal_shape"),
    ):
        with pytest.raises(ValueError, match="cannot keep to covariance_type='equal_shape'"):
            refused()


def test_a_new_proposal_of_the_search_serves_fit_and_the_trainer(monkeypatch):
    x, labels = blobs(400, d=2, k=2, gap=40)
    truth = GaussianMixture(2).fit(x, labels=labels)._current().flat()
    twins = _tree.apply(lambda leaf: leaf[:, [0, 0]], GaussianMixture(1).fit(x)._current().flat())
    twins = replace(twins, logits=twins.logits.log_softmax(-1))  # which EM cannot part

    def oracle(fit, best):
        def propose(fit, best, number):
            return _tree.cat([best.result.parameters, truth])

        return search.Stage(fit, np.ones(1, int), propose)

    monkeypatch.setattr(search, "draw_starts", lambda _, numbers: _tree.cat([twins] * len(numbers)))
    monkeypatch.setattr(search, "STAGES", [])
    close(GaussianMixture(2).fit(x).means[0], x.mean(0))
    monkeypatch.setattr(search, "STAGES", [oracle])
    module = MixtureModule(2)
    trainer().fit(module, loader(x))
    for model in (module.model, GaussianMixture(2).fit(x)):
        close(model.means, truth.normal().means[0], 1e-6)


class Cauchy(Gaussian):
    def log_prob(self, components, x, missing=False):
        centre, scale = components["means"], components["factor"][..., 0]
        return torch.distributions.Cauchy(centre, scale).log_prob(x.mT)


@pytest.mark.parametrize("n_rows", [10, 1_000_000])
def test_a_gaussian_with_its_own_density_is_scored_by_it_at_every_size(n_rows, kernel):
    model, x = MixtureModel(Cauchy(), 2, 1), torch.full((n_rows, 1), 30.0)
    expected = stats.cauchy(model.means.detach()[:, 0]).pdf(30).mean()
    close(model.score(x), math.log(expected), 1e-5)


def test_a_gaussian_with_its_own_density_keeps_it_and_is_refused_the_closed_forms(kernel):
    x = torch.randn(50, 1)
    with quietly():
        model = select(x, 1, family=Cauchy(), max_iter=1).best
    assert type(model.family) is Cauchy
    close(
        model.report.history[0], stats.cauchy(x.mean(), x.std(correction=0)).logpdf(x).mean(), 1e-5
    )
    for refused in (
        lambda: model.sample(3),
        lambda: model.distribution().cdf(x),
        lambda: model.fit(x, "l2e"),
    ):
        with pytest.raises(ValueError, match=r"needs? Gaussian components"):
            refused()
