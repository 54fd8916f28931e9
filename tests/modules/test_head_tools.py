"""The head under torch's own tools: hooks, reparameterizations, compilers and exporters."""

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations, prune

from tests.support import close
from torchgmm import MixtureDensityHead
from torchgmm.families import Categorical, Gaussian, NegativeBinomial, StudentT


def varied(family=None):
    head = MixtureDensityHead(4, 3, 2, family=family).init_from(torch.randint(3, (50, 3)))
    nn.init.normal_(head.linear.weight, std=0.2)
    return head


class Asking(nn.Module):
    def __init__(self, head, ask):
        super().__init__()
        self.head, self.ask = head, ask

    def forward(self, h, y):
        return self.ask(self.head, h, y)


def pair(n=6):
    return torch.randn(n, 4), torch.randint(3, (n, 3)).float()


def test_hooks_see_and_change_the_linear_map():
    head, (h, y) = varied(), pair()
    expected = head.log_prob(2 * h, y)
    head.linear.register_forward_pre_hook(lambda _, args: (2 * args[0],))
    close(head.log_prob(h, y), expected, 1e-5)


@pytest.mark.parametrize(
    "change",
    [
        nn.utils.spectral_norm,
        parametrizations.spectral_norm,
        lambda linear: prune.l1_unstructured(linear, "weight", 0.5),
    ],
)
def test_a_reparameterized_weight_trains(change):
    head, plain, (h, y) = varied(), varied(), pair()
    change(head.linear)
    optimizer = torch.optim.SGD(head.parameters(), 0.01)
    for _ in range(2):
        optimizer.zero_grad()
        head.log_prob(h, y).mean().backward()
        optimizer.step()
    found = head.eval().log_prob(h, y)
    plain.load_state_dict(head.state_dict() | {"linear.weight": head.linear.weight}, strict=False)
    close(found, plain.log_prob(h, y), 1e-4)


def test_the_linear_map_can_be_replaced_as_quantization_does():
    head, (h, y) = varied(), pair()
    expected = head.log_prob(h, y)
    head.linear = nn.Sequential(head.linear)
    close(head.log_prob(h, y), expected, 1e-5)


def test_a_prediction_keeps_the_units_that_it_was_made_with():
    head, (h, y) = varied(), pair()
    p = torch.func.functional_call(MixtureDensityHead(4, 3, 2), head.state_dict(), (h,))
    expected, early = head.log_prob(h, y), head(h)
    head.init_from(y + 1e3)
    close(p.log_prob(y), expected, 1e-6)
    close(early.log_prob(y), expected, 1e-6)


def everything(head, h, y):
    p = head(h)
    return p.weights, p.mean, p.stddev, head.log_prob(h, y, y > 0), p.sample((2,))


def quantiles(head, h, _):
    return (head(h).quantiles([0.1, 0.8]),)


@pytest.mark.parametrize(
    ("family", "ask"),
    [
        *((f, everything) for f in (Gaussian(), StudentT(), NegativeBinomial(), Categorical(3))),
        (Gaussian(), quantiles),
    ],
)
@torch.no_grad()
@pytest.mark.slow
def test_inference_compiles_whole_and_exports_for_any_batch(family, ask):
    def seeded(module):
        torch.manual_seed(0)
        return module(*other)

    asking, other, rows = Asking(varied(family), ask), pair(11), {0: torch.export.Dim("rows")}
    exported = torch.export.export(asking, pair(), dynamic_shapes=(rows, rows)).module()
    for module in (exported, torch.compile(asking, fullgraph=True, backend="eager")):
        for found, expected in zip(seeded(module), seeded(asking), strict=True):
            close(found, expected, 1e-4)
