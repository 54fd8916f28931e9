"""Each variant must prove itself on the hardware at hand, against the torch pass in float64."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._distribution.parameters import Parameters
from torchgmm._passes.gpu.state import FusedState
from torchgmm._passes.gpu.variant import GpuVariant
from torchgmm._passes.kernel import Want
from torchgmm._passes.reference import answer, e_step
from torchgmm._passes.rows import Rows
from torchgmm.families._estimator import Held
from torchgmm.families._family import Family

Comparison = tuple[Any, Any]  # what the kernel found, and what torch did


class Trust:
    """One failure ends the use of all variants, since it says that the set-up is not sound."""

    def __init__(self) -> None:
        self.lost = False
        self._proven: set[tuple[Any, ...]] = set()

    def allows(
        self, trial: Callable[..., Comparison], variant: GpuVariant, p: Parameters, *options: Any
    ) -> bool:
        """Whether the `trial` holds for models like `p`. Only the first call makes it."""
        device = p.logits.device
        key = trial, variant, p.normal().structure.name, device, *options
        if not self.lost and key not in self._proven:
            try:
                _compare(*trial(variant, *example(variant, p.family), device, *options), variant)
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


def example(variant: GpuVariant, family: Family) -> tuple[Parameters, Rows]:
    """On the CPU in float64: three models on two weighted data sets, with padding on every axis."""
    generator, d = torch.Generator("cpu").manual_seed(0), variant.features
    k = max(variant.components - 1, 2)

    def normal(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, device="cpu").double()

    shape = normal(3, k, d, d).tril(-1) / (2 * d) + (normal(3, k, d) / 8).exp().diag_embed()
    full = {"means": 3 + normal(3, k, d) / 4, "factor": shape}
    logits = (normal(3, k) / 4).log_softmax(-1)
    p = Parameters(family, logits, family.convert(family, full, logits.exp()))
    x, source = (3 + normal(2, 131, d)).float().double(), torch.tensor([1, 0, 1], device="cpu")
    return p, Rows(x, normal(2, 131).abs(), source=source)


def placed(
    variant: GpuVariant, rows: Rows, tree: _tree.T, device: torch.device
) -> tuple[Rows, _tree.T]:
    rows = _tree.cast(rows, torch.float32 if variant.single else torch.float64)
    return _tree.apply(lambda leaf: leaf.to(device), (rows, tree))


def _compare(found: Any, wanted: Any, variant: GpuVariant) -> None:
    for mine, theirs in zip(_tree.leaves(found), _tree.leaves(wanted), strict=True):
        error = (mine.cpu().double() - theirs.double()).abs().max() / theirs.abs().max()
        if not error < (1e-4 if variant.single else 1e-10):
            raise ArithmeticError(f"a result is off by {float(error):.1e} of its size")


def of_expect(
    variant: GpuVariant, p: Parameters, rows: Rows, device: torch.device, normalize: bool
) -> Comparison:
    from torchgmm._passes.gpu import launch

    theirs, their_p = placed(variant, rows, p, device)
    wanted = e_step(p, rows.block(slice(None)), normalize)
    return launch.expect(variant, their_p, theirs, normalize), wanted


def of_score(
    variant: GpuVariant, p: Parameters, rows: Rows, device: torch.device, want: Want
) -> Comparison:
    from torchgmm._passes.gpu import launch

    theirs, their_p = placed(variant, rows, p, device)
    found = launch.score(variant, their_p, theirs, want)
    x = rows.block(slice(None)).x
    if want != "label":
        return found, answer(p, x, want, missing=False)
    joint = answer(p, x, "joint", missing=False)  # rounding may break a tie either way
    return joint.gather(-1, found.cpu().unsqueeze(-1)), joint.amax(-1, keepdim=True)


def of_iterate(variant: GpuVariant, p: Parameters, rows: Rows, device: torch.device) -> Comparison:
    """Two iterations, after which momentum goes a quarter of the last step ahead."""
    from torchgmm._passes.gpu import launch

    means, ones = p.normal().means[:, :1], torch.ones_like(p.logits[:, 0])
    origin = p.family.origin({"means": means}, torch.ones_like(means[:, 0]))
    estimator: Any = p.family.estimator(origin, torch.zeros_like(means[:, 0]), torch.float32)
    steps, objectives = [p], []
    for _ in range(2):
        found = e_step(steps[-1], rows.block(slice(None)))
        held = Held.of({}, found.count == 0)
        components, _ = estimator.maximize(steps[-1].components, found.count, found.moments, held)
        steps.append(replace(p, logits=found.count.log().log_softmax(-1), components=components))
        objectives.append(found.log_likelihood)

    state = FusedState(
        p, -torch.inf * ones, ones < 0, torch.inf * ones, 0 * ones.long(), p, -ones, ones > 0
    )
    theirs, (state, floor) = placed(variant, rows, (state, estimator.floor), device)
    state, history, taken = launch.iterate(variant, state, theirs, floor, (0, 0, 0, True), 2)
    ahead = steps[2].normal().means.lerp(steps[1].normal().means, -1 / 4)
    return (
        (state.result, state.parameters.normal().means, history, taken),
        (steps[2], ahead, torch.stack(objectives), 2 * ones),
    )
