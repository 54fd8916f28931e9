"""From the options of `fit`, and the model that they are for, to a plan."""

from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._checks import one_of, whole
from torchgmm._devices import wide
from torchgmm._distribution.conditionals import marginal
from torchgmm._distribution.mixture import Mixture
from torchgmm._distribution.parameters import Parameters
from torchgmm._fit.plan import Plan
from torchgmm._fit.report import Warn
from torchgmm._inputs.arrays import as_tensor
from torchgmm._methods.method import Method
from torchgmm._methods.problem import FREEZABLE
from torchgmm._methods.registry import as_method
from torchgmm._modules.snapshot import Snapshot
from torchgmm._modules.spec import NOT_FITTED, Spec
from torchgmm._tree import Tensors
from torchgmm._vocabulary import column_names
from torchgmm.families._any_gaussian import is_gaussian
from torchgmm.families._family import Family
from torchgmm.families._gaussian.resolution import shared_floor
from torchgmm.families._low_rank.family import LowRank
from torchgmm.families._noisy import without_noise
from torchgmm.families._tabular import tabular

Frozen = Iterable[str] | Mapping[str, Any]


def make_plan(
    spec: Spec,
    model: Snapshot | None,
    x: Tensor,
    batch: torch.Size,
    warn: Warn,
    *,
    method: str | Method = "em",
    frozen: Frozen | None = None,
    max_iter: int | None = None,
    tol: float | None = None,
    n_init: int | None = None,
    init: Any = None,
    warm_start: bool | None = None,
    seed: int | None = None,
    progress: bool | None = None,
    counts: bool = False,
    n_classes: int = 0,
    shares_floor: bool = False,
) -> Plan:
    """For a `batch` of models, on data like `x`. `model` has their parameters, if they have any."""
    if warm_start and init is not None:
        raise ValueError("warm_start=True and init are two different starts. Give one.")
    warm_start = goes_on(model, warm_start=warm_start, frozen=frozen, init=init, n_init=n_init)
    masks = frozen_masks(spec, frozen or (), batch, x.device)
    start: Any
    present: Parameters | None
    if warm_start:
        if model is None:
            raise ValueError(NOT_FITTED)
        start = present = model.parameters.flat()
    else:
        start = _start(spec, init, batch, x)
        present = _to_keep(model, masks, start, warn)
        if "covariances" in masks and isinstance(init, Mixture):
            _require_exact(without_noise(init._parameters.family), without_noise(spec.family))
    if seed is None:  # from the global generator, so that torch.manual_seed holds
        seed = int(torch.randint(2**62, (), device="cpu").numpy())
    method = as_method(method)
    as_steps = tol == 0 and not (start is None or isinstance(start, str))
    by_default = spec.reg_covar is None and not (method._regularizes or as_steps)
    shares_floor &= by_default and is_gaussian(without_noise(spec.family))
    floor = shared_floor(x) if shares_floor else None
    return Plan(
        family=spec.family,
        n_components=spec.n_components,
        method=method,
        n_models=batch.numel(),
        reg_covar=spec.reg_covar,
        projected=spec.weight_mode == "projected",
        max_iter=max_iter,
        tol=tol,
        n_init=n_init,
        init=start,
        present=present,
        regularize=by_default and spec.family.has_spread,
        counts=counts,
        n_classes=n_classes or len(spec.names.classes or ()),
        floor=None if floor is None else floor.expand(batch.numel(), -1),
        frozen=masks,
        seed=whole("seed", seed, 0) % 2**63,
        progress=progress,
        columns=spec.names.features,
    )


def goes_on(model: Snapshot | None, **options: Any) -> bool:
    """Whether a fit with these options starts from the model's parameters."""
    if options.get("warm_start") is not None:
        return bool(options["warm_start"])
    asks_for_starts = options.get("init") is not None or options.get("n_init") not in (None, 1)
    if asks_for_starts or model is None:
        return False
    return (model.spec.given or bool(options.get("frozen"))) and model.has_seen_data


def _to_keep(model: Snapshot | None, masks: Tensors, start: Any, warn: Warn) -> Parameters | None:
    """The model's own parameters, if something is frozen for which the start has no value."""
    wanted = masks.keys() - ({"means"} if isinstance(start, Tensor) else set())
    if isinstance(start, Parameters) or not wanted:
        return None
    if model is None:
        raise ValueError(
            f"frozen keeps the {' and '.join(sorted(wanted))} at their starting values, but the "
            "model is not fitted and has none. Give them as init, which takes means or a Mixture."
        )
    present = model.parameters.flat()
    if "means" in wanted and _are_placeholders(present, masks["means"]):
        warn(
            "frozen keeps means that were never set, and mean nothing. Give them as init, or "
            "assign model.means first."
        )
    return present


def _require_exact(given: Family, wanted: Family) -> None:
    if isinstance(wanted, LowRank) and repr(given) != repr(wanted):
        raise ValueError(
            f"frozen keeps the covariances of init, but those are {given} and the model's are "
            f"{wanted}. Give init loadings of the model's rank, or let the covariances be fitted."
        )


def _are_placeholders(p: Parameters, mask: Tensor) -> bool:
    with torch.device("cpu"):
        unset = p.family.placeholder(p.n_components, p.n_features)
    pairs = ((p.components[name].cpu(), unset[name]) for name in unset)
    same = all(now.shape[1:] == then.shape and now.allclose(then.to(now)) for now, then in pairs)
    return same and bool(mask.any()) and p.n_components > 1  # a lone mean of 0 may be meant


def frozen_masks(spec: Spec, frozen: Frozen, batch: torch.Size, device: torch.device) -> Tensors:
    if not isinstance(frozen, Mapping):
        frozen = dict.fromkeys([frozen] if isinstance(frozen, str) else frozen, True)
    masks, n_components = {}, spec.n_components
    for name, value in frozen.items():
        one_of("Each name in frozen", name, FREEZABLE)
        mask = as_tensor(value, f"frozen[{name!r}]").to(device)
        shapes = [(), (n_components,), (*batch, n_components)]
        if mask.dtype != torch.bool or mask.shape not in shapes:
            raise ValueError(
                f"frozen[{name!r}] must be a mask of {n_components} booleans, one for each "
                f"component, not {mask.dtype} of shape {tuple(mask.shape)}."
            )
        masks[name] = mask.expand(*batch, n_components).reshape(-1, n_components)
    if "covariances" in masks:
        structures = spec.family.structures()
        mixed = (masks["covariances"].any(-1) != masks["covariances"].all(-1)).any()
        if not structures:
            raise ValueError(f'{spec.family} has no covariances. Freeze "means" instead.')
        if mixed and any(structure.shared or not structure.is_linear for structure in structures):
            raise ValueError("A tied covariance is frozen for all components or for none.")
    return masks


def _start(spec: Spec, init: Any, batch: torch.Size, x: Tensor) -> str | Tensor | Parameters | None:
    if init is None or isinstance(init, str):
        return init
    one = spec.n_components, x.shape[-1]
    each = *batch, *one
    if isinstance(init, Mixture):
        p = _tree.apply(lambda t: t.to(x.device, wide(x.device)), init._parameters.detach())
        theirs, own = init._vocabulary.features or [], spec.names.features or []
        reordered = theirs != own and sorted(theirs) == sorted(own)
        if reordered and not tabular(p.family).named_columns:
            p = marginal(p, [*map(theirs.index, own)])
        if (*p.logits.shape, p.n_features) not in (one, each):
            raise ValueError(f"init is {init}, but the fit needs means of shape {each}.")
        start: Any = p.recast(spec.family).expand(batch).reshape(batch.numel())
        finite = start.is_finite()
    else:
        if isinstance(init, torch.nn.Module):
            raise TypeError("init is a module. Pass its distribution() instead.")
        if spec.names.features and {*spec.names.features} <= {*(column_names(init) or ())}:
            init = spec.vocabulary.encode(init)
        means = as_tensor(init, "init").detach().to(x.device, wide(x.device))
        means = means.unsqueeze(-1) if means.ndim == x.shape[-1] == 1 else means
        if means.shape not in (one, each):
            raise ValueError(f"init must be means of shape {each}, not {tuple(means.shape)}.")
        start = means.expand(each).reshape(-1, *one)
        finite = start.isfinite()
    if not finite.all():
        raise ValueError("init has NaN or infinity. Give a finite start.")
    return start
