"""A network's last layer that predicts a mixture."""

import functools
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchgmm import _tree
from torchgmm._checks import whole
from torchgmm._devices import is_ordinary, on_host, widen, working_dtype
from torchgmm._distribution import overlap
from torchgmm._distribution.mixture import Mixture
from torchgmm._fit.plan import require_room
from torchgmm._formats.migrations import upgrade, upgrade_part
from torchgmm._inputs.arrays import as_tensor
from torchgmm._modules.first_targets import FirstTargets
from torchgmm._modules.links import link_for
from torchgmm._modules.links.link import start_from
from torchgmm._modules.prediction import Prediction, as_targets
from torchgmm._processes import Processes
from torchgmm._tree import Tensors
from torchgmm.families._any_gaussian import gaussians
from torchgmm.families._family import Family

# Within this, in the targets' standard deviations, float32 losses and gradients are finite.
_LARGEST = 1e4


class MixtureDensityHead(nn.Module):
    """Maps features `h`, `(..., in_features)`, to a mixture over `n_features` targets.

    Args:
        covariance_type: Of Gaussian components.
        family: In their place, any other of `torchgmm.families`. `Categorical` needs `n_levels`.
        whiten: `init_from` decorrelates the targets. By default it does where that keeps the
            covariance type: for full and tied.
        rank: With `covariance_type="lowrank"`, that of the loadings.

    >>> head = MixtureDensityHead(16, 2, n_components=3)
    >>> h, y = torch.randn(32, 16), torch.randn(32, 2)
    >>> loss = -head.init_from(y).log_prob(h, y).mean()
    >>> head(h).sample((5,)).shape
    torch.Size([5, 32, 2])
    """

    _first: FirstTargets | None = None  # until its units are settled

    def __init__(
        self,
        in_features: int,
        n_features: int,
        n_components: int,
        *,
        covariance_type: str = "full",
        family: Family | None = None,
        whiten: bool | None = None,
        rank: int | None = None,
    ) -> None:
        super().__init__()
        self.in_features = whole("in_features", in_features)
        self.n_features = whole("n_features", n_features)
        self.n_components = whole("n_components", n_components)
        self.family = _family_of(family, covariance_type, rank)
        self.covariance_type = getattr(self.family, "covariance_type", None)
        require_room(
            self.family, n_components, n_features, in_features / 4, torch.get_default_device()
        )
        if not isinstance(whiten, bool | None):
            raise ValueError(f"whiten must be True, False or None, not {whiten!r}.")
        self._link = link_for(self.family, self.n_components, self.n_features, whiten)
        self._sizes = [self.n_components, *self._link.sizes]
        self.linear = nn.Linear(in_features, sum(self._sizes))
        units, biases = self._link.start(None)
        for name, unit in units.items():
            self.register_buffer(name, unit.to(self.linear.bias))
        with torch.no_grad():
            self.linear.weight.mul_(0.1)
            if not self.linear.bias.is_meta:
                self._set_bias(self._bias_of(biases))
        self._first = FirstTargets()

    def extra_repr(self) -> str:
        return f"n_features={self.n_features}, n_components={self.n_components}, {self.family}"

    @torch.no_grad()
    def init_from(self, y: Any, mask: Tensor | None = None) -> Self:
        """Take the units of the training targets, `(..., D)`, and spread the components out.

        A target was not observed where it is NaN, or where `mask`, as for `log_prob`, is false.
        Under DDP or FSDP all processes call it, and take the first one's.
        """
        y = widen(as_targets(as_tensor(y, "y").detach(), None, self.n_features))
        if mask is not None:
            y = y.where(_checked(mask, y).reshape(*y.shape[:-1], -1), torch.nan)
        replicas = Processes.replicating(self, y.device)
        with replicas.sharing_errors():
            units, biases = start_from(self._link, y.reshape(-1, self.n_features))
        units, bias = replicas.gather((units, self._bias_of(biases)))[0]
        for name, unit in units.items():
            self.get_buffer(name).copy_(unit)
        self._set_bias(bias)
        self._first = None
        return self

    def _bias_of(self, biases: list[Tensor]) -> Tensor:
        bias = torch.zeros(sum(self._sizes), dtype=torch.float64, device="cpu")
        for part, values in zip(bias.split(self._sizes)[1:], biases, strict=False):
            part.copy_(values.cpu())
        return bias

    def _set_bias(self, bias: Tensor) -> None:
        own: Any = self.linear.bias
        if hasattr(own, "device_mesh"):  # FSDP has sharded it
            from torch.distributed.tensor import distribute_tensor

            bias = distribute_tensor(bias.to(own.dtype), own.device_mesh, own.placements)
        own.copy_(bias.to(own.dtype))

    @property
    def _awaits_targets(self) -> bool:
        return self._first is not None and self.training and torch.is_grad_enabled()

    def _meet(self, y: Tensor, mask: Tensor | None = None) -> None:
        if self._awaits_targets and not torch.compiler.is_exporting():
            _offer(self, y, mask)

    def _units_for(self, unit: Tensor, y: Tensor) -> Tensors | None:
        """For a prediction that is scored, unless `functional_call` had lent it another `unit`."""
        if not self._awaits_targets or unit is not next(self.buffers(recurse=False)):
            return None
        self._meet(y)
        return {name: unit.clone() for name, unit in self._units().items()}

    def forward(self, h: Tensor) -> Mixture:
        """A `Mixture` of batch shape `h.shape[:-1]`."""
        return self._predict(h)

    def log_prob(self, h: Tensor, y: Tensor, mask: Tensor | None = None) -> Tensor:
        """The log-density of each target.

        Args:
            mask: Booleans, for each row or each cell. Where they are false `y` was not observed,
                whatever it holds: a row has the density of its other cells, and with none, 0.
        """
        y = as_targets(as_tensor(y, "y"), h.shape[:-1], self.n_features)
        self._meet(y, None if mask is None else _checked(mask, y))
        if mask is None:
            return self._predict(h)._score(y)
        seen = mask.reshape(-1, self.n_features) if mask.ndim == y.ndim else None
        rows = (mask if seen is None else mask.any(-1)).unsqueeze(-1)
        # Padding may have left NaN in h too, which would reach the gradient of the weights.
        h, y = h.where(rows, 0), y.where(rows, 0)
        if seen is None or (order := self._link.best_order(seen)) is None:
            return self._predict(h)._score(y, seen).where(rows.squeeze(-1), 0)
        log_prob = self._predict(h, order)._score(y.reshape(seen.shape)[order], seen[order])
        return log_prob[order.argsort()].view(y.shape[:-1]).where(rows.squeeze(-1), 0)

    def l2e_loss(self, h: Tensor, y: Tensor, normalize: bool = False) -> Tensor:
        """`∫p² − 2 p(y)` for each row: a loss for regression that resists outliers.

        It vanishes as D or the units grow. For training, `normalize` divides it by `∫φ²` of the
        Gaussian φ that has the targets' units.
        """
        if not self.family.is_normal:
            raise ValueError(
                f"l2e_loss needs Gaussian components, not {self.family}. Use log_prob."
            )
        y = as_targets(as_tensor(y, "y"), h.shape[:-1], self.n_features)
        self._meet(y)
        found, log_unit, cap = self._predict(h), overlap.log_self_overlap(self._spread()), 50.0
        p, log_prob = found._make(widen), found._score(y)
        density = (log_prob - log_unit.unsqueeze(0)).clamp(max=cap).exp().view(log_prob.shape)
        loss = overlap.inner(p, p, log_unit, cap) - 2 * density
        return (loss if normalize else loss * log_unit.exp()).to(log_prob.dtype)

    def _spread(self) -> Tensor:
        """The standard deviation of each training target, given those that it is whitened by."""
        units = _tree.apply(widen, self._units())
        gain = units["whitener"].diagonal() if "whitener" in units else 1
        return units["scale"] / gain

    def _units(self) -> dict[str, Tensor]:
        return {name: unit for name, unit in self._buffers.items() if unit is not None}

    def _predict(self, h: Tensor, order: Tensor | None = None) -> Prediction:
        if h.shape[-1:] != (self.in_features,):
            raise ValueError(f"h must have shape (..., {self.in_features}), not {tuple(h.shape)}.")
        flat = _transposed(self.linear, h, order)
        flat = flat.to(working_dtype(flat.dtype))
        # Looking costs a tenth of what the bound and its gradient do.
        if not on_host(flat) or _exceeds(flat.detach()):
            flat = nn.functional.hardtanh(flat, -_LARGEST, _LARGEST)
        # FSDP warns of views among what a module returns. Nothing changes these in place.
        split = Tensor.unsafe_split_with_sizes if is_ordinary(flat) else Tensor.split_with_sizes
        logits, *outputs = split(flat, self._sizes)
        units = {name: unit.clone() for name, unit in self._units().items()}
        p = Prediction(self._link, logits, tuple(outputs), units, h.shape[:-1], self.n_features)
        if self._awaits_targets:
            p._ask_units = functools.partial(self._units_for, next(self.buffers(recurse=False)))
        return p

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        before = self._units()
        super()._apply(fn, recurse)
        for name, unit in self._units().items():
            if unit.dtype.itemsize < 4:  # half precision cannot hold the targets' units
                setattr(self, name, before[name].to(unit.device, torch.float32))
        return self

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        if any(prefix + name in state for name in self._buffers):
            self._first = None
        if "whitener" in self._buffers:
            state |= upgrade_part("head's state dict", state, prefix)
        super()._load_from_state_dict(state, prefix, *args)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state := upgrade("pickled head", state))
        if state["_link"] is None:
            self._link = link_for(self.family, self.n_components, self.n_features, whiten=False)
            self._sizes = [self.n_components, *self._link.sizes]


def _offer(head: MixtureDensityHead, y: Tensor, mask: Tensor | None) -> None:
    if head._first is None or y.is_meta or torch._C._are_functorch_transforms_active():
        return
    y = widen(y.detach())
    y = y if mask is None else y.where(mask.reshape(*y.shape[:-1], -1), torch.nan)
    if head._first.offer(head, head._link, head._units(), y.reshape(-1, head.n_features)):
        head._first = None


# So that a compiler runs it as it traces, on the real targets. This is all that
# `torch.compiler.assume_constant_result` does, and calling that imports the compiler: two seconds.
_offer._dynamo_marked_constant = True  # type: ignore[attr-defined]


def _family_of(family: Family | None, covariance_type: str, rank: int | None) -> Family:
    if family is None:
        return gaussians(covariance_type, rank)
    if not isinstance(family, Family):
        raise TypeError(f"family must be one of torchgmm.families, as Poisson(), not {family!r}.")
    if rank or covariance_type not in ("full", family.config().get("covariance_type")):
        raise ValueError('Give covariance_type to the family, as in StudentT("diag").')
    return family


def _transposed(linear: nn.Linear, h: Tensor, order: Tensor | None) -> Tensor:
    """`linear(h)` with its rows last, and in `order`. If no hook can tell, with no copy."""
    plain = (
        is_ordinary(h)
        and type(linear) is nn.Linear
        and "forward" not in vars(linear)
        and is_ordinary(linear.weight)
        and not (linear._forward_hooks or linear._forward_pre_hooks)
        and not (linear._backward_hooks or linear._backward_pre_hooks)
        and not nn.modules.module._has_any_global_hook()
    )
    rows = h if plain else linear(h if h.ndim > 1 else h.unsqueeze(0))
    rows = rows.reshape(-1, rows.shape[-1])
    rows = (rows if order is None else rows[order]).mT
    if not plain:
        return rows.contiguous()
    return torch.addmm(linear.bias.unsqueeze(-1), linear.weight, rows)


def _exceeds(outputs: Tensor) -> bool:
    if not outputs.numel():
        return False
    return not np.abs(torch.stack(outputs.aminmax()).numpy()).max() <= _LARGEST


def _checked(mask: Tensor, y: Tensor) -> Tensor:
    if mask.dtype != torch.bool or mask.shape not in (y.shape, y.shape[:-1]):
        raise ValueError(
            f"mask must be booleans of shape {tuple(y.shape[:-1])} or {tuple(y.shape)}, true "
            f"where y was observed, not {mask.dtype} of shape {tuple(mask.shape)}."
        )
    return mask
