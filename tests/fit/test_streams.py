import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

from tests.support import agreement, blobs, close, model_of, same_parameters
from torchgmm import GaussianMixture, load
from torchgmm._fit.fit import Fit
from torchgmm._fit.search import search
from torchgmm._formats import checkpoint
from torchgmm._modules.fitting import prepare


@pytest.mark.parametrize(("method", "tol"), [("em", 1e-10), ("l2e", 1e-6)])
def test_a_loader_gives_the_fit_in_memory(covariance_type, method, tol):
    x, _ = blobs(gap=4)
    loader = DataLoader(TensorDataset(x), batch_size=128)
    streamed, whole = (
        GaussianMixture(3, covariance_type=covariance_type).fit(data, method, seed=0, n_init=2)
        for data in (loader, x)
    )
    same_parameters(streamed, whole, tol)
    close(streamed.report.log_likelihood, whole.report.log_likelihood, tol)


def test_batches_carry_weights_labels_and_missing_values():
    x, labels = blobs()
    weight, labels[20:], x[250, 1] = torch.rand(len(x)), -1, torch.nan
    batches = [
        {"x": x[i : i + 99], "sample_weight": weight[i : i + 99], "labels": labels[i : i + 99]}
        for i in range(0, 300, 99)
    ]
    whole = model_of(missing="marginalize").fit(x, sample_weight=weight, labels=labels)
    same_parameters(model_of(missing="marginalize").fit(batches), whole)


def test_gradient_ascent_takes_a_loaders_batches_as_its_own():
    x, _ = blobs()
    model = GaussianMixture(3).fit(DataLoader(x, batch_size=50, shuffle=True), "gradient", seed=0)
    assert abs(model.score(x) - GaussianMixture(3).fit(x, seed=0).score(x)) < 0.01


def test_a_sorted_stream_still_starts_from_all_of_its_clusters():
    x, labels = blobs(9000)
    batches = [{"x": rows} for rows in x[labels.argsort()].split(1000)]
    assert agreement(GaussianMixture(3).fit(batches, seed=0).predict(x), labels) > 0.97


def test_what_cannot_be_read_twice_is_refused():
    x, _ = blobs()

    class Once:
        batches = iter(x.split(50))

        def __iter__(self):
            return self.batches

    for data in (iter(x.split(50)), Once()):
        with pytest.raises(ValueError, match="partial_fit"):
            GaussianMixture(3).fit(data)
    with pytest.raises(ValueError, match="list of arrays"):
        GaussianMixture(3).fit(list(x.split(50)))
    with pytest.raises(ValueError, match="sequence of 2"):
        GaussianMixture(3).fit(DataLoader(TensorDataset(x, x), batch_size=50))
    x[217, 2] = torch.nan
    with pytest.raises(ValueError, match="NaN in row 217, column 2"):
        GaussianMixture(3).fit(DataLoader(x, batch_size=50))


@pytest.mark.parametrize("size", [20, 500])
def test_online_em_comes_near_the_batch_fit(covariance_type, size):
    x, _ = blobs(4000, gap=5)
    model = GaussianMixture(3, covariance_type=covariance_type)
    for rows in x.split(size):
        model.partial_fit(rows)
    assert (
        model.score(x)
        > GaussianMixture(3, covariance_type=covariance_type).fit(x, seed=0).score(x) - 0.01
    )


def test_online_a_batch_counts_by_its_rows_and_the_ridge_only_once(tmp_path):
    model = GaussianMixture(1, reg_covar=0.5).partial_fit(torch.randn(1000, 1))
    model.save(tmp_path / "model.safetensors")
    assert (
        0.05
        < load(tmp_path / "model.safetensors").partial_fit(torch.full((10, 1), 10.0)).means
        < 0.3
    )
    for _ in range(20):
        model.partial_fit(torch.randn(200, 1))
    close(model.covariances.sum(), 1.5, 0.05)


@pytest.mark.parametrize("method", ["em", "l2e", "gradient"])
def test_a_run_resumed_mid_pass_ends_where_an_unbroken_one_does(method):
    x, _ = blobs(gap=3)

    def begin():
        options = {"method": method, "max_iter": 12, "tol": 0, "n_init": 1, "seed": 0}
        setup = prepare(GaussianMixture(3)._spec, None, x, **options)
        plan, feed = setup.plan, setup.feed
        fit = Fit.of(plan, feed.data())
        return fit, fit.run(search(fit)[0])

    fit, run = begin()
    for _ in range(5):
        run.observe(*fit.data)
        run.conclude()
    run.observe(*fit.data)
    resumed = begin()[1]
    checkpoint.restore_run(resumed, checkpoint.store(fit, run, 0.0))
    ended, unbroken = (run.advance(fit.data).result() for run in (resumed, begin()[1]))
    assert ended.history.equal(unbroken.history)
    assert ended.parameters.logits.equal(unbroken.parameters.logits)


def test_online_em_can_begin_with_single_rows_and_with_padding():
    x, _ = blobs(900, d=2, k=2)
    wanted = GaussianMixture(2).fit(x, seed=0).score(x)
    by_row, late = GaussianMixture(2), GaussianMixture(2)
    for rows in [x[:0], *x[:20].split(1), *x[20:].split(110)]:
        by_row.partial_fit(rows)
    for step, rows in enumerate(x.split(100)):
        late.partial_fit(rows, torch.tensor([[1.0], [step >= 4]]).expand(2, 100))
    assert by_row.score(x) > wanted - 0.01
    assert late.score(x).min() > wanted - 0.02


def test_a_seeded_fit_of_a_loader_leaves_the_global_generator_alone():
    loader, state = DataLoader(blobs()[0], batch_size=100, shuffle=True), torch.get_rng_state()
    GaussianMixture(3).fit(loader, seed=0, n_init=1)
    assert torch.get_rng_state().equal(state)
    with pytest.raises(ValueError, match="single rows"):
        GaussianMixture(3).fit(DataLoader(blobs()[0], batch_size=None))
