"""Gaussian components, whether their covariances are matrices or of low rank."""

from torchgmm.families._family import Family
from torchgmm.families._gaussian.family import Gaussian
from torchgmm.families._gaussian.structures import LOW_RANK
from torchgmm.families._low_rank.family import LowRank


def gaussians(covariance_type: str, rank: int | None) -> Gaussian | LowRank:
    if (covariance_type == LOW_RANK) != (rank is not None):
        raise ValueError('covariance_type="lowrank" and rank go together. Give both, or neither.')
    return Gaussian(covariance_type) if rank is None else LowRank(rank)


def is_gaussian(family: Family) -> bool:
    """Whether its density is normal, whatever form its covariances have."""
    return family.is_normal or isinstance(family, LowRank)
