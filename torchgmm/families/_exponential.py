"""Components with independent columns, each from a family given by T, A and h."""

import inspect
import itertools
from abc import abstractmethod

import torch
from torch import Tensor

from torchgmm._devices import widen
from torchgmm._math import matrices as mx
from torchgmm._random import lent
from torchgmm._tree import Tensors, pick
from torchgmm.families._family import spread_out
from torchgmm.families._matching import MomentMatching
from torchgmm.families._summary import ColumnSummary


class ExponentialFamily(MomentMatching):
    """Subclass this for your own family: `p(x | η) = h(x) exp(η·T(x) − A(η))` in each column.

    Write `statistic`, `log_partition` and, unless h is 1, `log_base`. A value at which T or
    log h is not finite is outside the support. Add `sample` to draw from the mixture.

    >>> class Exponential(ExponentialFamily):
    ...     def statistic(self, x):
    ...         return x.unsqueeze(-1)
    ...     def log_partition(self, natural):
    ...         return -torch.log(-natural[..., 0])
    ...     def log_base(self, x):
    ...         return torch.where(x >= 0, 0.0, -torch.inf)
    """

    _support = "a value at which the family's statistic and base measure are finite"
    _can_collapse = True

    @property
    def closed_form(self) -> bool:  # type: ignore[override]
        return type(self)._match is not ExponentialFamily._match

    @abstractmethod
    def statistic(self, x: Tensor) -> Tensor:
        """T of each value, on a new last axis: `(...)` to `(..., S)`."""

    @abstractmethod
    def log_partition(self, natural: Tensor) -> Tensor:
        """A, differentiable twice: `(..., S)` to `(...)`."""

    def log_base(self, x: Tensor) -> Tensor:
        """log h of each value."""
        return torch.zeros_like(x)

    def sample(self, natural: Tensor) -> Tensor:
        """One value for each η: `(..., S)` to `(...)`. It may also take a `generator`."""
        raise NotImplementedError(f"To draw samples, give {type(self).__name__} a sample method.")

    def _statistics(self, x: Tensor, natural: Tensor) -> Tensor:
        return self.statistic(x)

    def _log_partition(self, natural: Tensor) -> Tensor:
        return self.log_partition(natural)

    def _log_base(self, x: Tensor) -> Tensor:
        return self.log_base(x).to(x.dtype)

    def _expectation(self, natural: Tensor) -> Tensor:
        return torch.func.grad(lambda point: self.log_partition(point).sum())(natural)

    def _curvature(self, natural: Tensor) -> Tensor:
        """∇²A(η), the covariance of T(x)."""
        _, vjp = torch.func.vjp(self._expectation, natural)  # type: ignore[misc]
        basis = torch.eye(natural.shape[-1], dtype=natural.dtype, device=natural.device)
        return torch.stack([vjp(row.expand_as(natural))[0] for row in basis], -1)

    def _valid(self, natural: Tensor) -> Tensor:
        """Whether η is in the domain. A formula for A can be finite outside it, but not convex."""
        curvature = self._curvature(natural)
        convex = torch.linalg.cholesky_ex(curvature).info == 0
        return self.log_partition(natural).isfinite() & curvature.isfinite().all((-1, -2)) & convex

    def _match(self, target: Tensor, natural: Tensor) -> Tensor:
        """Newton steps on η·target − A(η), each the best of many lengths: none lowers it."""
        powers = torch.arange(-8, 6, dtype=natural.dtype, device=natural.device)
        lengths = (4**powers).reshape(-1, *[1] * natural.ndim)
        for _ in range(4):
            slope = target - self._expectation(natural)
            step = torch.linalg.solve_ex(self._curvature(natural), slope.unsqueeze(-1)).result[
                ..., 0
            ]
            # Damped by Newton's decrement, the lengths suit any distance from the target.
            step = step / (1 + (step * slope).sum(-1, keepdim=True).clamp(min=0).sqrt())
            trials = torch.cat([natural + lengths * step, natural.unsqueeze(0)])
            gain = (trials * target).sum(-1) - self.log_partition(trials)
            best = gain.where(self._valid(trials), -torch.inf).argmax(0, keepdim=True)
            natural = trials.take_along_dim(best.unsqueeze(-1), 0).squeeze(0)
        return natural

    def _unit(self, natural: Tensor) -> Tensor:
        variance = self._curvature(widen(natural)).diagonal(dim1=-2, dim2=-1)
        return variance.rsqrt().to(natural.dtype)

    def _inside(self) -> Tensor:
        """Some point of the domain, `(S,)`."""
        size = self.statistic(torch.ones(1, device="cpu")).shape[-1]
        grid = itertools.product((0.0, -1.0, 1.0, -3.0, 3.0), repeat=size)
        points = torch.tensor(list(itertools.islice(grid, 5**7)), device="cpu").double()
        valid = self._valid(points) & self._valid(points + 0.5) & self._valid(points - 0.5)
        if not valid.any():
            raise ValueError(
                f"{type(self).__name__}.log_partition is not finite and strictly convex near any "
                "of -3, -1, 0, 1 and 3. Check it, and drop statistics that repeat others."
            )
        return points[valid][0].float()

    def _moment_of_x(self, moments: Tensor) -> Tensor:
        """The entry for the statistic that is x itself."""
        probe = torch.tensor([0.25, 1.0, 3.0], device="cpu")
        matches = (self.statistic(probe) == probe.unsqueeze(-1)).all(0).tolist()
        if True not in matches:
            raise NotImplementedError(
                f"x is not one of {type(self).__name__}'s statistics, so its mean is not known. "
                "Read the natural parameters from `components`."
            )
        return moments[..., matches.index(True)]

    def means(self, components: Tensors) -> Tensor:
        return self._moment_of_x(self._expectation(components["natural"]))

    def variances(self, components: Tensors) -> Tensor:
        return self._moment_of_x(self._curvature(components["natural"]).diagonal(0, -2, -1))

    def draw(
        self, components: Tensors, chosen: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        natural = pick(components["natural"], chosen)
        if "generator" in inspect.signature(self.sample).parameters:
            return self.sample(natural, generator=generator)  # type: ignore[call-arg]
        with lent(generator):
            return self.sample(natural)

    def describe(self, components: Tensors) -> Tensors:
        natural = components["natural"]
        return {"natural": natural, "expectation": self._expectation(natural)}

    def unsupported(self, x: Tensor, components: Tensors | None) -> tuple[Tensor, str]:
        inside = self.statistic(x).isfinite().all(-1) & self.log_base(x).isfinite()
        return ~inside & x.isfinite(), self._support

    def discrete_columns(self, n_features: int) -> list[bool]:
        whole = torch.arange(-1000.0, 1000.0, device="cpu")
        outside, _ = self.unsupported(torch.stack([whole, whole + 0.5]), None)
        return [bool(outside[1].all() and not outside[0].all())] * n_features

    def min_rows(self, n_features: int) -> int:
        return self.statistic(torch.ones(1)).shape[-1]

    def placeholder(self, n_components: int, n_features: int) -> Tensors:
        offsets = spread_out(n_components, n_features).unsqueeze(-1) - 0.5
        return {"natural": self._inside() + offsets}

    def broad(self, summary: ColumnSummary) -> Tensors:
        natural = self._inside().to(summary.mean).expand(*summary.mean.unsqueeze(-2).shape, -1)
        return {"natural": self._solve(self._observed_mean(summary, natural.contiguous()), natural)}

    def with_means(self, components: Tensors, means: Tensor) -> Tensors:
        if components["natural"].shape[-1] > 1:
            return super().with_means(components, means)
        target = means.unsqueeze(-1)
        moved = {"natural": self._solve(target, components["natural"].expand_as(target))}
        if not (reached := self.means(moved).isclose(means, 1e-4, 1e-6)).all():
            raise ValueError(
                f"No {self} component has a mean of {float(means[~reached][0]):g}. "
                "Give means within the range of its values."
            )
        return moved

    def _solve(self, target: Tensor, natural: Tensor) -> Tensor:
        """`_match`, until it has arrived."""
        for _ in range(16):
            natural, before = self._match(target, natural.contiguous()), natural
            if natural.allclose(before, rtol=1e-3, atol=0):
                break
        return natural

    def _breadth(self, natural: Tensor) -> Tensor:
        """The standard deviation of each statistic, given the earlier ones. 0 if there is none."""
        return mx.diagonal(mx.cholesky(self._curvature(natural))).nan_to_num()
