import pytest
import torch
from torch import nn

from tests.support import close, scipy_log_prob
from torchgmm import MixtureDensityHead


def varied_head(covariance_type="full", d=3):
    head = MixtureDensityHead(4, d, 2, covariance_type=covariance_type).double()
    head.init_from(torch.randn(50, d) * torch.arange(1, d + 1) + 5)
    nn.init.normal_(head.linear.weight, std=0.3)
    return head


@pytest.mark.parametrize("d", [1, 2, 4])
def test_its_density_is_that_of_the_mixture_it_returns(covariance_type, d):
    head, h, y = (
        varied_head(covariance_type, d),
        torch.randn(2, 5, 4).double(),
        torch.randn(2, 5, d).double() + 5,
    )
    found = head.log_prob(h, y)
    close(found, head(h).log_prob(y))
    close(found, head(h).log_prob(y[None])[0])
    close(found[1, 2], scipy_log_prob(head(h[1, 2]), y[1, 2]))
    assert head(h).rsample((3,)).shape == (3, 2, 5, d)


def test_its_l2e_loss_matches_quadrature():
    head, h, y = varied_head(d=1), torch.randn(3, 4).double(), torch.randn(3).double() + 5
    axis = torch.linspace(-30, 40, 7001).double()
    square = torch.trapezoid((2 * head(h).log_prob(axis[:, None, None])).exp(), axis, dim=0)
    close(head.l2e_loss(h, y), square - 2 * head.log_prob(h, y).exp(), 1e-6)
    close(head.l2e_loss(h, y, normalize=True), head.l2e_loss(h, y) * 2 * torch.pi**0.5 * head.scale)


def test_its_gradients_are_right(covariance_type):
    head = varied_head(covariance_type)
    h, y = (
        torch.randn(2, 4).double().requires_grad_(),
        (torch.randn(2, 3).double() + 5).requires_grad_(),
    )

    def losses(h, y, _):
        return head.log_prob(h, y), head.l2e_loss(h, y, normalize=True)

    assert torch.autograd.gradcheck(losses, [h, y, head.linear.bias])
    assert torch.autograd.gradgradcheck(head.log_prob, [h, y], fast_mode=True)


@pytest.mark.parametrize("size", [1e2, 1e6, 1e20])
def test_extreme_outputs_give_finite_losses_and_gradients(covariance_type, size):
    head = MixtureDensityHead(4, 8, 3, covariance_type=covariance_type)
    h, y = torch.randn(64, 4) * size, torch.randn(64, 8)
    for loss in (head.log_prob(h, y), head.l2e_loss(h, y, normalize=True)):
        assert loss.isfinite().all()
        assert all(g.isfinite().all() for g in torch.autograd.grad(loss.mean(), head.parameters()))


def test_targets_never_broadcast_into_a_square():
    head, h = MixtureDensityHead(4, 1, 2), torch.randn(6, 4)
    for y in (torch.randn(6), torch.randn(6, 1)):
        assert (
            head.log_prob(h, y).shape
            == head(h).log_prob(y).shape
            == head.l2e_loss(h, y).shape
            == (6,)
        )
    with pytest.raises(ValueError, match=r"y must have shape \(6, 2\)"):
        MixtureDensityHead(4, 2, 2).log_prob(h, torch.randn(6, 1))


def test_under_autocast_the_density_is_float32():
    head, h, y = varied_head().float(), torch.randn(6, 4), torch.randn(6, 3) + 5
    with torch.autocast("cpu", torch.bfloat16):
        found, samples = head.log_prob(h, y), head(h).rsample()
    assert found.dtype == samples.dtype == torch.float32
    close(found, head.log_prob(h, y), 0.05)


def test_it_compiles_whole_exports_and_vmaps():
    class Loss(nn.Module):
        def __init__(self):
            super().__init__()
            self.head = varied_head()

        def forward(self, h, y):
            return self.head.log_prob(h, y)

    loss, h, y = Loss(), torch.randn(6, 4).double(), torch.randn(6, 3).double()
    close(torch.compile(loss, fullgraph=True, backend="aot_eager")(h, y), loss(h, y))
    close(torch.export.export(loss, (h, y)).module()(h, y), loss(h, y))
    close(
        torch.func.vmap(torch.func.grad(loss))(h, y),
        torch.autograd.grad(loss(h.requires_grad_(), y).sum(), h)[0],
    )


def train(x, y, steps, loss="nll", k=3):
    torch.manual_seed(1)
    body, head = (
        nn.Sequential(nn.Linear(1, 24), nn.Tanh()),
        MixtureDensityHead(24, 1, k).init_from(y),
    )
    optimizer = torch.optim.Adam([*body.parameters(), *head.parameters()], 0.02)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        optimizer.zero_grad()
        (
            head.l2e_loss(body(x), y, True) if loss == "l2e" else -head.log_prob(body(x), y)
        ).mean().backward()
        optimizer.step()
        schedule.step()
    return lambda x: head(body(x))


def test_it_learns_the_three_branches_of_the_inverted_sine_in_any_units():
    t = torch.rand(600)
    x = 4 * (t + 0.3 * torch.sin(2 * torch.pi * t) + 0.03 * torch.randn(600) - 0.5)[:, None]
    plain, shifted = train(x, t, 600), train(x, 1000 * t + 1e5, 600)
    branches, between = torch.tensor([0.21, 0.5, 0.79]), torch.tensor([0.36, 0.64])
    middle = plain(torch.zeros(1))
    assert middle.log_prob(branches[:, None]).min() > middle.log_prob(between[:, None]).max() + 0.7
    score = plain(x).log_prob(t).mean()
    assert score > 1.3
    assert (
        abs(shifted(x).log_prob(1000 * t + 1e5).mean() + torch.tensor(1000.0).log() - score) < 0.05
    )


@pytest.mark.parametrize(("far", "share"), [(8, 0.15), (1e6, 0.05)])
def test_with_the_l2e_loss_outliers_do_not_drag_a_regression(far, share):
    x = torch.rand(400, 1) * 2 - 1
    y = 2 * x[:, 0] + 0.2 * torch.randn(400) + far * (torch.rand(400) < share)
    assert (train(x, y, 250, "l2e", k=1)(x).mean - 2 * x).abs().mean() < 0.1


def test_half_precision_keeps_the_targets_units():
    head = MixtureDensityHead(4, 1, 2).init_from(torch.randn(100) + 1e5).half()
    assert head.log_prob(torch.randn(5, 4).half(), torch.full((5,), 1e5)).min() > -3
