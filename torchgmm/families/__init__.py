"""The kinds of component that a mixture can be made of."""

from torchgmm.families._bernoulli import Bernoulli
from torchgmm.families._beta import Beta
from torchgmm.families._categorical import Categorical
from torchgmm.families._exponential import ExponentialFamily
from torchgmm.families._gamma import Gamma
from torchgmm.families._gaussian.family import Gaussian
from torchgmm.families._hurdle import Hurdle
from torchgmm.families._log_normal import LogNormal
from torchgmm.families._low_rank.family import LowRank
from torchgmm.families._negative_binomial import NegativeBinomial
from torchgmm.families._poisson import Poisson
from torchgmm.families._product import Product
from torchgmm.families._student import StudentT

__all__ = [
    "Bernoulli",
    "Beta",
    "Categorical",
    "ExponentialFamily",
    "Gamma",
    "Gaussian",
    "Hurdle",
    "LogNormal",
    "LowRank",
    "NegativeBinomial",
    "Poisson",
    "Product",
    "StudentT",
]
