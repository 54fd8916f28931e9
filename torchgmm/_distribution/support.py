"""A mixture's support, as a constraint of `torch.distributions`."""

from torch import Tensor
from torch.distributions import constraints

from torchgmm._distribution.parameters import Parameters


def support(p: Parameters) -> constraints.Constraint:
    """One of torch's own where there is one, so that `biject_to` knows it."""
    if p.family.constraint is constraints.real:
        return constraints.real_vector
    if p.family.constraint is None:
        return _Support(p)
    return constraints.independent(p.family.constraint, 1)


class _Support(constraints.Constraint):
    event_dim = 1

    def __init__(self, p: Parameters) -> None:
        self.family, self.components = p.family, p.components
        self.is_discrete = all(p.family.discrete_columns(p.n_features))

    def check(self, value: Tensor) -> Tensor:
        outside = self.family.unsupported(value, self.components)
        return (value.isfinite() if outside is None else value.isfinite() & ~outside[0]).all(-1)

    def __repr__(self) -> str:
        return f"the support of {self.family}"
