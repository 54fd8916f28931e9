"""Masks, whitening and families."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats
from torch import nn

from tests.support import close, r_table
from torchgmm import MixtureDensityHead
from torchgmm.families import (
    Bernoulli,
    Categorical,
    Gaussian,
    NegativeBinomial,
    Poisson,
    Product,
    StudentT,
)


def correlated(n, d):
    return (torch.randn(n, d).double().cumsum(-1) + 3) * torch.arange(1, d + 1)


def varied(y, **options):
    head = MixtureDensityHead(4, y.shape[-1], 3, **options).double().init_from(y)
    nn.init.normal_(head.linear.weight, std=0.15)
    return head


def scipy_marginals(p, y, mask):
    """Of Gaussian or Student-t components, one row at a time."""
    parts = p.weights, p.means, p.covariance_matrices
    found, dofs = [], p._parameters.components.get("dof")
    for i, (weights, means, covariances) in enumerate(zip(*parts, strict=True)):
        seen, each = mask[i], []
        for k in range(len(weights) if seen.any() else 0):
            shape = means[k, seen].numpy(), covariances[k][seen][:, seen].numpy()
            dof = np.inf if dofs is None else dofs[i, k].item()
            each.append(weights[k].log() + stats.multivariate_t(*shape, dof).logpdf(y[i, seen]))
        found.append(special.logsumexp(each) if each else 0.0)
    return found


@pytest.mark.parametrize("family", [Gaussian, StudentT])
@pytest.mark.parametrize("whiten", [False, True])
@torch.no_grad()
def test_a_masked_row_has_its_marginal_density(covariance_type, family, whiten):
    @given(st.sampled_from([1, 2, 5, 14]), st.floats(0, 1), st.integers(0, 99))
    @settings(max_examples=8, deadline=None, derandomize=True)
    def check(d, share, seed):
        torch.manual_seed(seed)
        y, h, mask = correlated(40, d), torch.randn(9, 4).double(), torch.rand(9, d) >= share
        head = varied(y, family=family(covariance_type), whiten=whiten)
        found = head.log_prob(h, y[:9].where(mask, torch.nan), mask)
        close(found, scipy_marginals(head(h), y, mask), 1e-7)

    check()


@pytest.mark.parametrize("d", [3, 12])
def test_masked_gradients_are_right(d):
    y, mask = correlated(40, d), torch.rand(4, d) < 0.6
    head, h = varied(y), torch.randn(4, 4).double().requires_grad_()
    assert torch.autograd.gradcheck(head.log_prob, [h, y[:4].requires_grad_(), mask])


@pytest.mark.parametrize("family", [Gaussian(), StudentT("diag"), Poisson(), Categorical(3)])
def test_padding_changes_neither_the_loss_nor_its_gradient(family):
    y, h = torch.randint(3, (3, 6, 2)).double(), torch.randn(3, 6, 4).double()
    real = torch.arange(6) < torch.tensor([[6], [2], [0]])
    padded_h, padded_y = (t.where(real[..., None], torch.nan) for t in (h, y))
    head = varied(padded_y, family=family)
    for mask in (real, ~padded_y.isnan()):
        losses = (
            head.log_prob(padded_h, padded_y, mask).sum(),
            head.log_prob(h[real], y[real]).sum(),
        )
        close(*losses)
        close(*(torch.autograd.grad(loss, head.linear.weight)[0] for loss in losses))


def test_a_missing_value_with_no_mask_scores_nan_and_spoils_no_other_row():
    y, h = correlated(9, 3), torch.randn(9, 4).double()
    head = varied(y)
    y[2, 1] = torch.nan
    found = head.log_prob(h, y)
    assert found.isnan().tolist() == [i == 2 for i in range(9)]
    assert torch.autograd.grad(found.nansum(), head.linear.weight)[0].isfinite().all()


@pytest.mark.parametrize("missing", [0, 0.2])
def test_a_new_head_starts_at_the_targets_correlation(missing):
    y = correlated(3000, 6)
    head = MixtureDensityHead(4, 6, 1).double()
    head.init_from(y.where(torch.rand_like(y) >= missing, torch.nan))
    covariance = head(torch.zeros(4).double()).covariance_matrices[0].detach()
    deviations = covariance.diagonal().sqrt()
    close(covariance / deviations / deviations[:, None], y.T.corrcoef(), 0.03)


@pytest.mark.parametrize("n", [2, 9, 500])
def test_targets_of_deficient_rank_can_be_whitened(n):
    y = torch.randn(n, 12)
    y[:, 3], y[:, 5] = y[:, 0] - y[:, 1], 7
    head = MixtureDensityHead(4, 12, 2).init_from(y)
    loss = head.log_prob(torch.randn(n, 4), y).mean()
    assert loss.isfinite()
    assert all(g.isfinite().all() for g in torch.autograd.grad(loss, head.parameters()))


def test_by_default_whitening_keeps_the_covariance_type(covariance_type):
    head = varied(correlated(50, 3), covariance_type=covariance_type)
    assert head(torch.zeros(4).double())._parameters.family.covariance_type == covariance_type
    assert ("whitener" in head.state_dict()) == (covariance_type in ("full", "tied"))


def test_a_state_dict_with_no_whitener_loads_as_unwhitened():
    y, h = correlated(50, 3), torch.randn(50, 4).double()
    plain, head = varied(y, whiten=False), varied(y)
    head.load_state_dict(plain.state_dict())
    close(head.log_prob(h, y), plain.log_prob(h, y))


def scipy_components(p, family):
    """Frozen distributions of shape `(n, K, D)`."""
    means = p.means.numpy()
    if isinstance(family, NegativeBinomial):
        size = np.exp(-p._parameters.components["log_dispersion"].numpy())
        return stats.nbinom(size, size / (size + means))
    return stats.poisson(means) if isinstance(family, Poisson) else stats.bernoulli(means)


@pytest.mark.parametrize("family", [Poisson(), NegativeBinomial(), Bernoulli()])
@torch.no_grad()
def test_counts_have_scipys_probabilities(family):
    y = torch.randint(2 if isinstance(family, Bernoulli) else 30, (8, 3)).double()
    head, h, mask = varied(y, family=family), torch.randn(8, 4).double(), torch.rand(8, 3) < 0.7
    p = head(h)
    each = scipy_components(p, family).logpmf(y[:, None]) * mask[:, None].numpy()
    expected = special.logsumexp(each.sum(-1) + p.weights.log().numpy(), -1)
    close(head.log_prob(h, y, mask), expected, 1e-7)


def test_the_probabilities_of_categories_sum_to_one():
    every = torch.cartesian_prod(torch.arange(2), torch.arange(4))
    head = varied(every[:5], family=Categorical([2, 4]))
    found = head.log_prob(torch.randn(4).double().expand(8, 4), every).exp()
    close(found.sum(), 1)
    assert found.min() > 1e-3  # the levels that it has not seen can be learned


def test_on_visit_counts_it_beats_one_negative_binomial():
    table = r_table("AER", "NMES1988", "visits", "chronic", "hospital", "school").float()
    y, x = table[:, 0], (table[:, 1:] - table[:, 1:].mean(0)) / table[:, 1:].std(0)
    head = MixtureDensityHead(3, 1, 2, family=NegativeBinomial()).init_from(y)
    optimizer = torch.optim.Adam(head.parameters(), 0.05)
    for _ in range(60):
        optimizer.zero_grad()
        (loss := -head.log_prob(x, y).sum()).backward()
        optimizer.step()
    assert 12000 < loss < 12492.829 - 200
    close(head(x).mean.mean(), y.mean(), 0.03)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": Categorical()}, "n_levels"),
        ({"family": Poisson(), "whiten": True}, "no covariances"),
        ({"family": StudentT(), "covariance_type": "diag"}, "to the family"),
        ({"family": Product([(Gaussian(), ["a"]), (Poisson(), ["b"])])}, "its positions"),
    ],
)
def test_it_refuses_what_it_cannot_predict(options, message):
    with pytest.raises(ValueError, match=message):
        MixtureDensityHead(4, 2, 2, **options)


def test_it_refuses_bad_targets_and_masks():
    head, h, y = MixtureDensityHead(4, 2, 2, family=Poisson()), torch.randn(3, 4), torch.ones(3, 2)
    with pytest.raises(ValueError, match="-1 in row 0"):
        head.init_from(-y)
    with pytest.raises(ValueError, match="no value in column 0"):
        head.init_from(y * torch.nan)
    with pytest.raises(ValueError, match="mask must be booleans"):
        head.log_prob(h, y, y)
    with pytest.raises(ValueError, match="needs Gaussian components"):
        head.l2e_loss(h, y)


def test_padding_under_a_mask_does_not_set_the_units():
    y = torch.cat([torch.randn(50, 2), torch.full((50, 2), -999.0)])
    for mask in y > -999, y[:, 0] > -999:
        head = MixtureDensityHead(4, 2, 2).init_from(y, mask)
        close(head.location, y[:50].mean(0), 1e-5)
