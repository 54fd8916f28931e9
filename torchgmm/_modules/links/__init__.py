"""How a network's outputs become the components of each family."""

from torchgmm._modules.links.discrete import DiscreteLink
from torchgmm._modules.links.elliptical import GaussianLink, StudentLink
from torchgmm._modules.links.link import Link
from torchgmm.families import Bernoulli, Categorical, Gaussian, NegativeBinomial, Poisson, StudentT
from torchgmm.families._family import Family

_DISCRETE = Bernoulli, Categorical, NegativeBinomial, Poisson
_ELLIPTICAL = {Gaussian: GaussianLink, StudentT: StudentLink}


def link_for(family: Family, n_components: int, n_features: int, whiten: bool | None) -> Link:
    kind = DiscreteLink if isinstance(family, _DISCRETE) else _ELLIPTICAL.get(type(family))
    if kind is None:
        raise ValueError(
            f"A head cannot predict {family}. Use Gaussian, StudentT, Poisson, NegativeBinomial, "
            "Bernoulli or Categorical. For targets of several kinds, use a head for each."
        )
    return kind(family, n_components, n_features, whiten)
