"""Gaussian components with low-rank covariances, for many targets."""

import torch
from torch import Tensor

from torchgmm._devices import full_precision
from torchgmm._modules.links import targets
from torchgmm._modules.links.elliptical import LOG_SCALE
from torchgmm._modules.links.link import Link, Outputs, softly_within
from torchgmm._tree import Tensors
from torchgmm.families._family import spread_out
from torchgmm.families._low_rank.family import LowRank
from torchgmm.families._low_rank.normal import LowRankNormal
from torchgmm.families._low_rank.projection import fixed_normals


class LowRankLink(Link):
    """Its outputs are the means, the noise's log deviations, and the loadings."""

    predictors = ("location",)
    family: LowRank

    def __init__(
        self, family: LowRank, n_components: int, n_features: int, whiten: bool | None
    ) -> None:
        if whiten:
            raise ValueError("Whitening would make low-rank covariances full. Leave whiten out.")
        self.family, self.shape = family, (n_components, n_features)
        self.sizes = [n_components * n_features * size for size in (1, 1, family.rank)]
        self.widening = [0.0, 1.0, 0.0]

    def start(self, y: Tensor | None) -> tuple[Tensors, list[Tensor]]:
        k, d = self.shape
        if y is None:
            units = {"location": torch.zeros(d), "scale": torch.ones(d)}
            means = torch.special.ndtri(spread_out(k, d))
        else:
            units, standard = targets.units(y, self.family.family.structure, whiten=False)
            means = targets.centres(standard, k)
        loadings = 0.5 * self.family.rank**-0.5 * fixed_normals(self.sizes[2])
        return units, [means.flatten(), torch.full((1,), -0.5), loadings]

    def _standard(self, outputs: Outputs) -> LowRankNormal:
        """In standard units. The loadings are multiples of the noise, so they widen with it."""
        means, log_sd, loadings = (
            part.mT.unflatten(-1, (*self.shape, part.shape[0] // self.sizes[0])) for part in outputs
        )
        sd = softly_within(LOG_SCALE, log_sd).exp()
        return LowRankNormal(means.squeeze(-1), sd, sd * loadings)

    def log_probs(self, outputs: Outputs, units: Tensors, y: Tensor, seen: Tensor | None) -> Tensor:
        normal, log_scale = self._standard(outputs), units["scale"].log()
        target = ((y - units["location"]) / units["scale"]).to(normal.means.dtype)
        if seen is not None:
            target, log_scale = target.where(seen, torch.nan), log_scale * seen
        with full_precision(y.device):
            found = normal.infer(target.unsqueeze(-2), missing=seen is not None)
        return found.log_density.squeeze(-1).mT - log_scale.sum(-1).to(target.dtype)

    def components(self, outputs: Outputs, units: Tensors) -> Tensors:
        normal = self._standard(outputs)
        location, scale = (units[name].to(normal.means.dtype) for name in ("location", "scale"))
        means = location.unsqueeze(-2) + scale * normal.means
        return normal.stretched(scale.unsqueeze(-1)).components | {"means": means}
