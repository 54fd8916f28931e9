"""Components with independent columns, each from a family given by T, A and h."""

import itertools
from abc import abstractmethod

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import widen
from torchgmm.families import _matrices as mx
from torchgmm.families._family import Family, Tensors, spread_out
from torchgmm.families._moments import Moments, ratio
from torchgmm.families._prior import Prior
from torchgmm.families._summary import Summary


class MomentMatching(Family):
    """What follows once the M-step is: make the model's mean of T(x) equal the data's.

    Components are `natural` parameters, `(*B, K, D, S)`, for `S` statistics of each column.
    """

    @abstractmethod
    def _statistics(self, x: Tensor, natural: Tensor) -> Tensor:
        """T(x), `(*B, N, D, S)`."""

    @abstractmethod
    def _log_partition(self, natural: Tensor) -> Tensor:
        """A(η), `(..., D)`."""

    @abstractmethod
    def _expectation(self, natural: Tensor) -> Tensor:
        """∇A(η), the mean of T(x)."""

    @abstractmethod
    def _match(self, target: Tensor, natural: Tensor) -> Tensor:
        """Parameters whose expectation is `target`, or at least nearer to it than `natural`'s."""

    def _log_base(self, x: Tensor) -> Tensor:
        return torch.zeros_like(x)

    def _unit(self, natural: Tensor) -> Tensor:
        """The length of a step in η that changes the density about as much everywhere."""
        return torch.ones_like(natural)

    def log_prob(self, components: Tensors, x: Tensor, gaps: bool = False) -> Tensor:
        # The three terms cancel, for large counts by more than float32 has to give.
        natural, values = widen(components["natural"]), widen(x)
        statistics, base = self._statistics(values, natural), self._log_base(values)
        partition = self._log_partition(natural)
        if gaps:
            present = ~x.isnan()
            statistics, base = statistics.where(present.unsqueeze(-1), 0), base.where(present, 0)
            partition = partition @ present.mT.to(partition.dtype)
        else:
            partition = partition.sum(-1, keepdim=True)
        product = natural.flatten(-2) @ statistics.flatten(-2).mT
        return (product - partition + base.sum(-1).unsqueeze(-2)).to(x.dtype)

    def n_features(self, components: Tensors) -> int:
        return components["natural"].shape[-2]

    def n_parameters(self, components: Tensors) -> Tensor | int:
        return components["natural"].shape[-3:].numel()

    def width(self, n_features: int) -> int:
        return 2 * n_features

    def moments(
        self, components: Tensors, x: Tensor, shares: Tensor, gaps: bool = False
    ) -> tuple[Moments, ...]:
        natural = components["natural"]
        statistics = self._statistics(x, natural)
        if not gaps:
            return (Moments(shares @ statistics.flatten(-2)),)
        absent = x.isnan()
        seen = shares @ statistics.masked_fill(absent.unsqueeze(-1), 0).flatten(-2)
        unseen = (shares @ absent.to(x.dtype)).unsqueeze(-1) * self._expectation(natural)
        return (Moments(seen + unseen.flatten(-2)),)

    def implied_moments(self, components: Tensors) -> tuple[Moments, ...]:
        return (Moments(self._expectation(components["natural"]).flatten(-2)),)

    def maximize(
        self,
        components: Tensors,
        count: Tensor,
        moments: tuple[Moments, ...],
        limits: Tensors,
        held: Tensors,
    ) -> tuple[Tensors, Tensor]:
        (found,), old = moments, components["natural"]
        if "prior_mean" in limits:
            found = found.merge(Moments(limits["prior_mean"]), count, limits["prior_precision"])
        target = found.mean.unflatten(-1, old.shape[-2:])
        natural = self._match(target, old.expand_as(target).contiguous())
        return self.settle({"natural": natural}, components, limits, held)

    def limits(
        self, summary: Summary, n_components: int, reg_covar: float | None, prior: Prior | None
    ) -> Tensors:
        if prior is None:
            return {}
        (overall,) = self.implied_moments(self.broad(summary))
        precision = torch.full_like(overall.mean[..., 0], prior.mean_precision)
        return {"prior_mean": overall.mean, "prior_precision": precision}

    def log_prior(self, components: Tensors, limits: Tensors) -> Tensor:
        natural = components["natural"]
        fit = (natural.flatten(-2) * limits["prior_mean"]).sum(-1)
        return (limits["prior_precision"] * (fit - self._log_partition(natural).sum(-1))).sum(-1)

    def _observed_mean(self, summary: Summary, natural: Tensor) -> Tensor:
        """The sample's mean of T(x), `(M, 1, D, S)`, or `natural`'s own where nothing was seen."""
        weight = (summary.weight.unsqueeze(-1) * ~summary.x.isnan()).unsqueeze(-1)
        total = weight.sum(-3, keepdim=True)
        statistics = self._statistics(widen(summary.x), natural).where(weight > 0, 0)
        mean = ratio((weight * statistics).sum(-3, keepdim=True), total)
        return mean.where(total > 0, self._expectation(natural))

    def soften(
        self, count: Tensor, moments: tuple[Moments, ...], rows: Tensor
    ) -> tuple[Moments, ...]:
        (found,) = moments
        overall = ratio(count, count.sum(-1, keepdim=True)).unsqueeze(-2) @ found.mean
        # Means are all that tells these clusters apart, so one row is enough: it rules out zeros.
        return (found.merge(Moments(overall), count, torch.ones_like(count)),)

    def origin(self, components: Tensors, scale: Tensor | None) -> Tensors:
        return {"natural": components["natural"], "unit": self._unit(components["natural"])}

    def move(self, origin: Tensors, step: Tensors) -> Tensors:
        return {"natural": origin["natural"] + origin["unit"] * step["natural"]}

    def step_to(self, origin: Tensors, components: Tensors) -> Tensors:
        return {"natural": ratio(components["natural"] - origin["natural"], origin["unit"])}

    def settle(
        self, new: Tensors, old: Tensors, limits: Tensors, held: Tensors
    ) -> tuple[Tensors, Tensor]:
        natural = old["natural"].where(held["means"][..., None, None], new["natural"])
        return {"natural": natural}, torch.zeros_like(held["means"])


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
    _can_collapse = True  # onto a few rows, with a likelihood that has no bound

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
        """One value for each η: `(..., S)` to `(...)`."""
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
        _, pull = torch.func.vjp(self._expectation, natural)  # type: ignore[misc]
        basis = torch.eye(natural.shape[-1], dtype=natural.dtype, device=natural.device)
        return torch.stack([pull(row.expand_as(natural))[0] for row in basis], -1)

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

    def draw(self, components: Tensors) -> Tensor:
        return self.sample(components["natural"])

    def describe(self, components: Tensors) -> Tensors:
        natural = components["natural"]
        return {"natural": natural, "expectation": self._expectation(natural)}

    def unsupported(self, x: Tensor, components: Tensors | None) -> tuple[Tensor, str]:
        inside = self.statistic(x).isfinite().all(-1) & self.log_base(x).isfinite()
        return ~inside & x.isfinite(), self._support

    def min_rows(self, n_features: int) -> int:
        return self.statistic(torch.ones(1)).shape[-1]

    def placeholder(self, n_components: int, n_features: int) -> Tensors:
        offsets = spread_out(n_components, n_features).unsqueeze(-1) - 0.5
        return {"natural": self._inside() + offsets}

    def broad(self, summary: Summary) -> Tensors:
        natural = self._inside().to(summary.mean).expand(*summary.mean.unsqueeze(-2).shape, -1)
        target = self._observed_mean(summary, natural.contiguous())
        for _ in range(16):
            natural, before = self._match(target, natural.contiguous()), natural
            if natural.allclose(before, rtol=1e-3, atol=0):
                break
        return {"natural": natural}

    def settle(
        self, new: Tensors, old: Tensors, limits: Tensors, held: Tensors
    ) -> tuple[Tensors, Tensor]:
        sound = self._valid(new["natural"]) | new["natural"].isnan().any(-1)
        collapsed = torch.zeros_like(sound)
        if "narrowest" in limits:
            collapsed = (self._breadth(new["natural"]) < limits["narrowest"]).any(-1)
        components, _ = super().settle(_tree.where(sound & ~collapsed, new, old), old, limits, held)
        return components, collapsed.any(-1) & ~held["means"]

    def _breadth(self, natural: Tensor) -> Tensor:
        """The standard deviation of each statistic, given the earlier ones. 0 if there is none."""
        return mx.diagonal(mx.cholesky(self._curvature(natural))).nan_to_num()

    def limits(
        self, summary: Summary, n_components: int, reg_covar: float | None, prior: Prior | None
    ) -> Tensors:
        limits = super().limits(summary, n_components, reg_covar, prior)
        if not self._can_collapse:
            return limits
        return limits | {"narrowest": 1e-7 * self._breadth(self.broad(summary)["natural"])}
