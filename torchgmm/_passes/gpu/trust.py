"""Each variant must prove itself on the hardware at hand, against torch on the CPU in float64."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import upload
from torchgmm._distribution.parameters import Parameters
from torchgmm._math import matrices as mx
from torchgmm._math.kmeans import Points
from torchgmm._passes.gpu.variant import GpuVariant
from torchgmm._passes.kernel import Want
from torchgmm._passes.reference import answer, e_step
from torchgmm._passes.rows import Rows
from torchgmm.families._estimator import Estimator
from torchgmm.families._gaussian.estimator import GaussianEstimator
from torchgmm.families._gaussian.family import Gaussian
from torchgmm.families._gaussian.floor import Floor
from torchgmm.families._gaussian.wishart import Wishart

Comparison = tuple[Any, Any]  # what the kernel found, and what torch did


class Trust:
    """One failure ends the use of all variants, since it says that the set-up is not sound."""

    def __init__(self) -> None:
        self.lost = False
        self._proven: set[tuple[Any, ...]] = set()

    def allows(
        self,
        trial: Callable[..., Comparison],
        variant: GpuVariant,
        device: torch.device,
        *options: Any,
    ) -> bool:
        """Whether the `trial` holds. Only the first call makes it."""
        key = trial, variant, device, *options
        if not self.lost and key not in self._proven:
            try:
                _compare(*trial(variant, device, *options), variant)
            except torch.OutOfMemoryError:
                raise
            except Exception as error:  # of the import, the compiler, the driver or the comparison
                self._lose(error, device)
            else:
                self._proven.add(key)
        return not self.lost

    def _lose(self, error: Exception, device: torch.device) -> None:
        self.lost = True
        reason = " ".join(str(error).split())[-300:]
        warnings.warn(
            f"The Triton kernels failed their check on {device}, so the slower torch pass takes "
            f"their place ({type(error).__name__}: {reason}). To skip the attempt, set "
            "TORCHGMM_KERNEL=torch.",
            RuntimeWarning,
            stacklevel=2,
        )


def _compare(found: Any, wanted: Any, variant: GpuVariant) -> None:
    wanted = [leaf.double().flatten() for leaf in _tree.leaves(wanted)]
    found = torch.cat([leaf.flatten() for leaf in _tree.leaves(found)]).cpu()
    bound = (1e-4 if variant.dtype == torch.float32 else 1e-10) * max(variant.features / 64, 1)
    for mine, theirs in zip(found.split([len(leaf) for leaf in wanted]), wanted, strict=True):
        if not (error := (mine - theirs).abs().max() / theirs.abs().max()) < bound:
            raise ArithmeticError(f"a result is off by {float(error):.1e} of its size")


def example(variant: GpuVariant) -> tuple[Parameters, Rows, Tensor]:
    """On the CPU in float64: three models on two weighted data sets, with padding on every axis.

    The last model is so far from its origin that it must be centred.
    """
    generator, d = torch.Generator("cpu").manual_seed(0), variant.features
    k = max(variant.small.components - 1, 2) if variant.small else 3

    def normal(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, device="cpu").double()

    size = 3, 1 if variant.shared else k, d
    factor = (normal(*size[:2], 1 if variant.spherical else d, 1) / (8 * d**0.5)).exp()
    factor = factor.expand(*size, 1)
    if variant.dense:
        factor = factor.squeeze(-1).diag_embed() + normal(*size, d).tril(-1) / (2 * d)
    components = {"means": 3 + normal(3, k, d) / (2 * d**0.5), "factor": factor}
    p = Parameters(
        Gaussian(variant.covariance_type), (normal(3, k) / 4).log_softmax(-1), components
    )
    x, source = (3 + normal(2, 131, d)).float().double(), torch.tensor([1, 0, 1], device="cpu")
    origin = x.new_tensor([3, 3, 1e6]).view(3, 1, 1).expand(-1, -1, d)
    return p, Rows(x, normal(2, 131).abs().float().double(), source=source), origin


def estimator(p: Parameters) -> Estimator:
    """For the example. Its floor binds, and its prior is too strong for rounding to grow."""
    normal = p.normal()
    ones, rows = torch.ones_like(normal.means[:, :1]), 10.0 * p.n_features
    floor = Floor(1e-7 * ones, ones, 1e-6 * ones, ones < 0, None, 0.95 * ones)
    one = mx.from_diagonal(ones, normal.factor)
    prior = Wishart(3 * ones, rows * ones[..., 0], rows * one, rows * one[..., :1, :1])
    return GaussianEstimator(normal.structure, floor, prior)


def placed(
    variant: GpuVariant, rows: Rows, tree: _tree.T, device: torch.device
) -> tuple[Rows, _tree.T]:
    both = _tree.cast(rows, variant.dtype), tree
    return _tree.apply(lambda leaf: upload(leaf.contiguous(), device), both)


def of_expect(variant: GpuVariant, device: torch.device, normalize: bool) -> Comparison:
    from torchgmm._passes.gpu import launch

    p, rows, origin = example(variant)
    if not normalize:  # so that a usual row has a density of about 1
        p = replace(p, logits=p.logits - p.normal().log_peak + variant.features / 2)
    theirs, (their_p, origin) = placed(variant, rows, (p, origin), device)
    wanted = e_step(p, rows.block(slice(None)), normalize)
    return launch.expect(variant, their_p, theirs, origin, normalize), wanted


def of_score(variant: GpuVariant, device: torch.device, want: Want) -> Comparison:
    from torchgmm._passes.gpu import launch

    p, rows, origin = example(variant)
    x = rows.block(slice(None)).x
    joint = answer(p, x, "joint", missing=False)
    theirs, (their_p, origin, their_joint) = placed(variant, rows, (p, origin, joint), device)
    found = launch.score(variant, their_p, theirs, origin, want)
    if want != "label":
        return found, answer(p, x, want, missing=False)
    return their_joint.gather(-1, found.unsqueeze(-1)), joint.amax(-1)  # a tie may go either way


def of_kmeans(variant: GpuVariant, device: torch.device) -> Comparison:
    """On points in four groups, so far apart that rounding moves none."""
    from torchgmm._passes.gpu.points import FusedPoints

    _, rows, _ = example(variant)
    group = torch.arange(131, device="cpu").unsqueeze(-1) % 4
    rows = replace(rows, x=rows.x / 64 + group.square(), source=None)
    draws = torch.linspace(0.1, 0.9, 8, dtype=torch.float64, device="cpu").view(2, 4)
    theirs, their_draws = placed(variant, rows, draws, device)
    found = FusedPoints(theirs.x, theirs.weights(), None, variant).thorough(their_draws)
    return found, Points(rows.x, rows.weights(), None).thorough(draws)
