"""The kinds of component that a mixture can be made of."""

from torchgmm.families._discrete import Bernoulli, Categorical, Poisson
from torchgmm.families._exponential import ExponentialFamily
from torchgmm.families._gaussian import Gaussian
from torchgmm.families._product import Product

__all__ = ["Bernoulli", "Categorical", "ExponentialFamily", "Gaussian", "Poisson", "Product"]
