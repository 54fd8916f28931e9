"""How a network's outputs become the components of each family."""

from collections.abc import Callable

from torchgmm import families
from torchgmm._modules.links.discrete import DiscreteLink
from torchgmm._modules.links.elliptical import GaussianLink, StudentLink
from torchgmm._modules.links.link import Link
from torchgmm._modules.links.low_rank import LowRankLink
from torchgmm._modules.links.precision import BetaLink, GammaLink
from torchgmm._modules.links.wrappers import HurdleLink, LogNormalLink, ProductLink
from torchgmm.families._counts import Counts
from torchgmm.families._family import Family

_DISCRETE = families.Bernoulli, families.Categorical, Counts
_CONTINUOUS: dict[type, Callable[..., Link]] = {
    families.Gaussian: GaussianLink,
    families.LowRank: LowRankLink,
    families.StudentT: StudentLink,
    families.LogNormal: LogNormalLink,
    families.Gamma: GammaLink,
    families.Beta: BetaLink,
}


def link_for(family: Family, n_components: int, n_features: int, whiten: bool | None) -> Link:
    def for_part(part: Family, width: int) -> Link:
        return link_for(part, n_components, width, whiten if part.structures() else None)

    if isinstance(family, families.Product):
        return ProductLink(family, n_features, for_part)
    inner = family.family if isinstance(family, families.Hurdle) else family
    if isinstance(inner, _DISCRETE):
        return DiscreteLink(family, n_components, n_features, whiten)
    if (kind := _CONTINUOUS.get(type(inner))) is None:
        raise ValueError(f"A head cannot predict {family}. Use one of torchgmm's own families.")
    link = kind(inner, n_components, n_features, whiten)
    return link if inner is family else HurdleLink(link, n_components, n_features)
