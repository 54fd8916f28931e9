"""Mixture density heads with full covariances, each one linear layer from the same features."""

from torch import Tensor, distributions, nn, tril_indices

IN_FEATURES, N_COMPONENTS = 64, 10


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
