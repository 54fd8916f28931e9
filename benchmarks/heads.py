"""Mixture density heads with full covariances, each one linear layer from the same features."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor, distributions, nn, tril_indices

IN_FEATURES, N_COMPONENTS = 64, 10
STEPS = 20  # that are timed together


class HandWritten(nn.Module):
    """The head that one writes with torch.distributions alone."""

    def __init__(self, n_features: int) -> None:
        super().__init__()
        self.sizes = [1, n_features, n_features, n_features * (n_features - 1) // 2]
        self.linear = nn.Linear(IN_FEATURES, N_COMPONENTS * sum(self.sizes))
        self.rows, self.columns = tril_indices(n_features, n_features, -1)

    def forward(self, h: Tensor) -> distributions.Distribution:
        outputs = self.linear(h).unflatten(-1, (N_COMPONENTS, -1))
        logits, means, log_diagonal, below = outputs.split(self.sizes, -1)
        factor = log_diagonal.exp().diag_embed()
        factor[..., self.rows, self.columns] = below
        return distributions.MixtureSameFamily(
            distributions.Categorical(logits=logits.squeeze(-1), validate_args=False),
            distributions.MultivariateNormal(means, scale_tril=factor, validate_args=False),
            validate_args=False,
        )


def make(library: str, n_features: int) -> nn.Module:
    if library == "torchgmm":
        from torchgmm import MixtureDensityHead

        return MixtureDensityHead(IN_FEATURES, n_features, N_COMPONENTS)
    if library == "zuko":
        from zuko.mixtures import GMM

        return GMM(n_features, IN_FEATURES, N_COMPONENTS, hidden_features=())
    return HandWritten(n_features)


def steps_by_family(
    n_rows: int, n_features: int, backbone: bool, device: str
) -> Iterator[tuple[str, Callable[[], None]]]:
    from torchgmm import MixtureDensityHead
    from torchgmm.families import Beta, Gamma, Gaussian, Hurdle, LogNormal

    plain = {kind.__name__: kind() for kind in (Gaussian, LogNormal, Gamma, Beta)}
    hurdles = {f"Hurdle({name})": Hurdle(plain[name]) for name in ("LogNormal", "Gamma", "Beta")}
    for name, family in (plain | hurdles).items():
        y = 0.05 + 0.9 * torch.rand(n_rows, n_features, device=device)
        y = y * (torch.rand_like(y) > 0.25) if name in hurdles else y
        mlp = nn.Linear(IN_FEATURES, 128), nn.SiLU(), nn.Linear(128, IN_FEATURES), nn.SiLU()
        head = MixtureDensityHead(IN_FEATURES, n_features, N_COMPONENTS, family=family)
        network = nn.Sequential(*mlp * backbone, head.init_from(y)).to(device)
        h = torch.randn(n_rows, IN_FEATURES, device=device, requires_grad=True)

        def steps(network: nn.Module = network, h: Tensor = h, y: Tensor = y) -> None:
            for _ in range(STEPS):
                torch.autograd.grad(-network(h).log_prob(y).mean(), [h, *network.parameters()])

        steps()
        yield name, steps
