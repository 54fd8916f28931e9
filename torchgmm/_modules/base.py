"""How a module holds a mixture: as unconstrained offsets from an origin in the data's units."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchgmm import _tree
from torchgmm._checks import one_of, real, whole
from torchgmm._devices import full_precision, moved, wide, working_dtype
from torchgmm._distribution.parameters import Parameters, project_to_simplex
from torchgmm._fit.plan import require_room
from torchgmm._fit.report import Report
from torchgmm._fit.settings import Settings
from torchgmm._formats.migrations import upgrade, upgrade_part
from torchgmm._modules.online import EarlyRows
from torchgmm._modules.snapshot import Snapshot
from torchgmm._modules.spec import NOT_FITTED, Spec
from torchgmm._tree import Tensors
from torchgmm._vocabulary import Vocabulary
from torchgmm.families._family import Family
from torchgmm.families._noisy import Noisy
from torchgmm.families._tabular import for_columns, tabular

# The logit of a weight of 0. It is finite because weight decay would turn −inf to NaN.
NO_WEIGHT = -1e4
_RESERVED = "reserved_"
_BUFFERS = "scale", "ridge", "seen", "floor"


class BaseMixture(nn.Module):
    """The parameters and buffers of `MixtureModel`, which may wait for data to give them a shape.

    Parameters: `logits` or `simplex` for the weights, and `offset` for the components.
    Buffers: `origin`, from which the offsets count; each column's `scale`, `ridge` and `floor`;
    and how much data the model has `seen`. Only a fit, `init_from` or an assignment moves the
    origin.

    The rest of the library does not touch these. It reads a `_spec` or a `_snapshot`, and what it
    computes comes back through `_restore` or `_step_to`.
    """

    noise = False
    report: Report | None = None
    feature_names: list[str] | None = None
    levels: dict[str, list[str]] | None = None
    class_names: list[str | None] | None = None
    group_names: list[str] | None = None
    _group_column: str | None = None
    _settings: Settings | None = None
    _early: EarlyRows | None = None
    # What the last fit did not estimate. No buffer, since code pairs two models' buffers in order.
    _n_frozen: Tensor | None = None
    _given = False  # made from parameters, which `fit` then starts from
    scale: Tensor
    ridge: Tensor
    seen: Tensor
    floor: Tensor

    def __init__(
        self,
        family: Family,
        n_components: int,
        n_features: int | None = None,
        *,
        batch_shape: Sequence[int] | int | None = None,
        weight_mode: str = "softmax",
        reg_covar: float | None = None,
        missing: str = "raise",
        noise: bool = False,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(family, Family):
            raise TypeError(f"family must be one such as families.Poisson(), not {family!r}.")
        if dtype not in (None, torch.float32, torch.float64):
            raise ValueError(f"dtype must be torch.float32 or torch.float64, not {dtype!r}.")
        if not isinstance(noise, bool):
            raise ValueError(f"noise must be True or False, not {noise!r}.")
        self.family, self.noise = family, noise
        self.n_components = whole("n_components", n_components)
        self.n_features: int | None = None
        self.batch_shape: torch.Size | None = None
        if batch_shape is not None:
            sizes = batch_shape if isinstance(batch_shape, Sequence) else [batch_shape]
            self.batch_shape = torch.Size([whole("batch_shape", size) for size in sizes])
        self.weight_mode = one_of("weight_mode", weight_mode, ("softmax", "projected"))
        self.reg_covar = None if reg_covar is None else real("reg_covar", reg_covar)
        if reg_covar is not None and not family.structures():
            raise ValueError(f"reg_covar is for Gaussian variances, and {family} has none.")
        self.missing = one_of("missing", missing, ("raise", "marginalize"))
        self.offset, self.origin = nn.ParameterDict(), nn.Module()
        self._wanted: dict[str, Any] = {"dtype": dtype, "device": device, "requires_grad": True}
        if n_features is not None:
            dtype, device = dtype or torch.get_default_dtype(), device or torch.get_default_device()
            self._shape(
                whole("n_features", n_features), self.batch_shape or (), dtype, torch.device(device)
            )
        else:
            self._reserve()

    @torch.inference_mode(False)
    def _reserve(self) -> None:
        """Empty parameters, which data will fill in place: an optimizer may hold them by then."""
        for name in self._weight_name, *self._family.tensor_names():
            self.register_parameter(_RESERVED + name, nn.Parameter(torch.empty(0, device="cpu")))

    def named_parameters(
        self, prefix: str = "", recurse: bool = True, *args: Any, **more: Any
    ) -> Iterator[tuple[str, nn.Parameter]]:
        """DDP asks each module for its own, and would wait for the gradients of reserved ones."""
        if recurse or self.n_features is not None:
            yield from super().named_parameters(prefix, recurse, *args, **more)

    def _shape(
        self, n_features: int, batch: Sequence[int], dtype: torch.dtype, device: torch.device
    ) -> None:
        """Make the parameters, with placeholder values."""
        require_room(self._family, self.n_components, n_features, math.prod(batch), device)
        with torch.device("cpu"):
            components = self._family.placeholder(self.n_components, n_features)
            p = Parameters(self._family, torch.zeros(self.n_components).log_softmax(-1), components)
        p = _tree.apply(lambda leaf: leaf.to(device, dtype), p).expand(batch)
        scale = p.logits.new_ones(*batch, n_features)
        ridge, seen = scale * (self.reg_covar or 0), scale[..., 0] * 0
        self._hold(p, {"scale": scale, "ridge": ridge, "seen": seen, "floor": scale * 0})

    # Reading

    @property
    def _family(self) -> Family:
        """With the background, if it has one."""
        return Noisy(self.family) if self.noise else self.family

    @property
    def _weight_name(self) -> str:
        return "logits" if self.weight_mode == "softmax" else "simplex"

    @property
    def _spec(self) -> Spec:
        dtype, device = self._wanted["dtype"], self._wanted["device"]
        if self.n_features is not None:
            dtype, device = self.scale.dtype, self.scale.device
        names = self.feature_names, self.levels or {}, self.class_names, self.group_names
        return Spec(
            family=self._family,
            n_components=self.n_components,
            n_features=self.n_features,
            batch_shape=self.batch_shape,
            weight_mode=self.weight_mode,
            reg_covar=self.reg_covar,
            missing=self.missing,
            dtype=dtype,
            device=device,
            names=Vocabulary(*names, self._group_column),
            given=self._given,
        )

    def _origin(self) -> Tensors:
        dtype = working_dtype(self.scale.dtype)
        return {name: buffer.to(dtype) for name, buffer in self.origin.named_buffers()}

    def _current(self) -> Parameters:
        """The mixture, differentiable in the module's parameters."""
        if self.n_features is None:
            raise ValueError(NOT_FITTED)
        dtype = working_dtype(self.scale.dtype)
        held = self._origin(), dict(self.offset.items()), getattr(self, self._weight_name)
        # A graph gets copies, so that a step may come between a forward pass and its backward.
        copy = torch.is_grad_enabled() and not torch.compiler.is_compiling()
        origin, offset, raw = _tree.apply(lambda leaf: leaf.to(dtype, copy=copy), held)
        with full_precision(self.scale.device):
            components = self._family.move(origin, offset)
        if self.weight_mode == "projected":
            return Parameters.from_weights(self._family, raw.clamp(min=0), components)
        logits = raw.log_softmax(-1)
        return Parameters(self._family, logits.masked_fill(logits < -800, -torch.inf), components)

    @torch.no_grad()
    def _snapshot(self) -> Snapshot:
        """It shares the module's buffers, and has no graph."""
        p, buffers = self._current().detach(), {name: self.get_buffer(name) for name in _BUFFERS}
        report = self.report and replace(self.report, history=self.report.history.movedim(0, -1))
        return Snapshot(self._spec, p, buffers, self._n_frozen, report, self._settings)

    def _snapshot_if_any(self) -> Snapshot | None:
        return None if self.n_features is None else self._snapshot()

    # Writing

    def _name(self, names: Vocabulary) -> None:
        if names.features is not None:
            self.family = for_columns(self.family, names.features, names.levels)
        self.feature_names, self.levels = names.features, names.levels or None
        self.class_names, self.group_names = names.classes, names.groups
        self._group_column = names.group_column

    def _restore(self, snapshot: Snapshot) -> None:
        """Take all that a snapshot of such a model has. Its parameters become the origin."""
        self._name(snapshot.spec.names)
        self._hold(snapshot.parameters, snapshot.buffers)
        n_frozen, report = snapshot.n_frozen, snapshot.report
        self._n_frozen = n_frozen if n_frozen is not None and n_frozen.any() else None
        self.report = report and replace(report, history=report.history.movedim(-1, 0))
        self._settings, self._early = snapshot.settings, None

    def _encode(self, p: Parameters, origin: Tensors) -> Tensors:
        p, origin = _tree.cast((p, origin), wide(p.logits.device))
        step = self._family.step_to(origin, p.components)
        return self._encode_weights(p) | {f"offset.{name}": step[name] for name in step}

    def _encode_weights(self, p: Parameters) -> Tensors:
        raw = p.logits.clamp(min=NO_WEIGHT) if self.weight_mode == "softmax" else p.weights
        return {self._weight_name: raw}

    @torch.no_grad()
    def _step_to(self, p: Parameters) -> None:
        """Take the flat `p`, in place and from the same origin."""
        for name, value in self._encode(p.reshape(*self.seen.shape), self._origin()).items():
            self.get_parameter(name).copy_(value)
        self.report = self._settings = self._n_frozen = None  # they were of other parameters

    @torch.inference_mode(False)
    @torch.no_grad()
    def _hold(self, p: Parameters, buffers: Tensors) -> None:
        """Take `p`, as the new origin, and the buffers. All is computed before any is set."""
        origin = self._family.origin(p.components, buffers["scale"].to(p.logits.dtype))
        values = self._encode(p, origin)
        if buffers["scale"] is self._buffers.get("scale"):  # so it goes on in the same units
            values = self._sparing(values, origin)
        # In one order, however a model came by them, since code pairs two models' buffers.
        values |= {f"origin.{name}": origin[name] for name in origin}
        values |= {name: buffers[name] for name in _BUFFERS}
        dtype = p.logits.dtype if self.n_features is None else self.scale.dtype
        values = {
            name: value.detach().to(dtype, copy=True).contiguous() for name, value in values.items()
        }
        for name, value in values.items():
            self._set(name, value)
        self.n_features, self.batch_shape = p.n_features, p.batch_shape

    @torch.inference_mode(False)
    @torch.no_grad()
    def _hold_copies(self, p: Parameters, buffers: Tensors) -> None:
        """As `_hold`, for a batch that has this one's covariances. It encodes them just once."""
        values = {path: t.expand(p.batch_shape + t.shape) for path, t in self.state_dict().items()}
        values |= buffers | self._encode_weights(p) | {"origin.means": p.components["means"]}
        for path, value in values.items():
            self._set(path, value.to(self.scale.dtype, copy=True).contiguous())
        self.batch_shape = p.batch_shape

    def _sparing(self, values: Tensors, origin: Tensors) -> Tensors:
        """Leave unchanged parameters bit for bit, where encoding them anew would round."""
        present, old = self._encode(self._current(), origin), self._origin()
        for path, value in values.items():
            name = path.removeprefix("offset.")
            if value.shape == present[path].shape and (
                name not in old or old[name].equal(origin[name])
            ):
                values[path] = value.where(value != present[path], self.get_parameter(path))
        return values

    def _set(self, path: str, value: Tensor) -> None:
        """In place where possible, so that an optimizer made earlier still holds the parameter."""
        owner_path, _, name = path.rpartition(".")
        owner = self.get_submodule(owner_path)
        present = getattr(owner, name, None)
        if present is not None and present.shape == value.shape:
            present.copy_(value)
        elif present is not None:  # a categorical column has turned out to have more levels
            present.data, present.grad = value, None
        elif owner is self.offset:
            self.offset[name] = self._claim(name, value)
        elif name == self._weight_name:
            self.register_parameter(name, self._claim(name, value))
        else:
            owner.register_buffer(name, value)

    def _claim(self, name: str, value: Tensor) -> nn.Parameter:
        """The reserved parameter, filled, or a new one where that cannot be done in place."""
        reserved = self._parameters.pop(_RESERVED + name, None)
        if (
            reserved is None
            or reserved.is_inference()
            or not torch._has_compatible_shallow_copy_type(reserved, value)
        ):
            return nn.Parameter(value, self._wanted["requires_grad"])
        reserved.data, reserved.grad = value, None
        return reserved

    @torch.no_grad()
    def project_(self) -> Self:
        """Put projected weights back on the simplex. Call it after `optimizer.step()`."""
        if self.weight_mode == "projected":
            if self.n_features is None:
                raise ValueError(NOT_FITTED)
            simplex = self.get_parameter("simplex")
            simplex.copy_(project_to_simplex(simplex))
        return self

    # What is asked of a module with no parameters yet applies to those that it will have.

    def requires_grad_(self, requires_grad: bool = True) -> Self:
        self._wanted["requires_grad"] = requires_grad
        return super().requires_grad_(requires_grad)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        if self.n_features is None:
            probe = fn(torch.empty(0, dtype=torch.bfloat16, device="cpu"))
            if probe.dtype != torch.bfloat16:
                self._wanted["dtype"] = probe.dtype
            if probe.device.type != "cpu" or probe.dtype == torch.bfloat16:
                self._wanted["device"] = probe.device

        def follow(leaf: Tensor) -> Tensor:
            """To the device alone: a report keeps its dtypes."""
            device = fn(leaf.new_empty(0, dtype=torch.int64)).device
            return leaf if leaf.is_meta else moved(leaf, device)

        others = _tree.apply(follow, (self.report, self._settings, self._early, self._n_frozen))
        super()._apply(fn, recurse)
        self.report, self._settings, self._early, self._n_frozen = others
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(upgrade("pickled model", state))

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self._n_frozen is not None:
            destination[prefix + "n_frozen"] = self._n_frozen
        listed, names = tabular(self.family).named_columns, self.feature_names
        if listed and names and names != listed:
            destination[prefix + "column_order"] = torch.tensor([*map(listed.index, names)])

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        state_dict |= upgrade_part("model's state dict", state_dict, prefix)
        scale = state_dict.get(prefix + "scale")
        if scale is not None and (listed := tabular(self.family).named_columns):
            order = state_dict.pop(prefix + "column_order", range(len(listed)))
            self._name(replace(self._spec.names, features=[listed[j] for j in order]))
        if self.n_features is None and scale is not None:
            self._shape(scale.shape[-1], scale.shape[:-1], *self._spec.placement(scale))
        if self.n_features is None:  # both wait for data, and the reserved parameters are empty
            for name, reserved in self._parameters.items():
                state_dict.setdefault(prefix + name, reserved)
        elif scale is not None:
            n_frozen = state_dict.pop(prefix + "n_frozen", None)
            self._n_frozen = None if n_frozen is None else n_frozen.clone()
        for path, present in self.state_dict(keep_vars=True).items():
            shape = state_dict.get(prefix + path, present).shape
            resized = shape != present.shape and shape[:-1] == present.shape[:-1]
            _, _, name = path.partition(".")  # in `offset` or `origin`
            if resized and name and tabular(self.family).grows(name):
                self._set(path, present.new_zeros(shape))
        super()._load_from_state_dict(state_dict, prefix, *args)
