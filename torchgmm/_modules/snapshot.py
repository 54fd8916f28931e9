"""All that a model holds, as a plain value. Functions read these and make new ones."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgmm import _tree
from torchgmm._distribution.parameters import Parameters
from torchgmm._fit.report import Report
from torchgmm._fit.result import padded_history
from torchgmm._fit.settings import Settings
from torchgmm._inputs.loaders import is_loader
from torchgmm._inputs.observations import Observations
from torchgmm._modules.spec import Spec
from torchgmm._tree import Tensors
from torchgmm._vocabulary import Vocabulary
from torchgmm.families._family import Family


@dataclass(frozen=True)
class Snapshot:
    """Each tensor starts with the batch shape `B`, so the report's history is `(*B, iterations)`.

    Attributes:
        buffers: Each column's `scale`, `ridge` and `floor`, and how much data the model has `seen`.
        n_frozen: The parameters that its fit did not estimate.
    """

    spec: Spec
    parameters: Parameters
    buffers: Tensors
    n_frozen: Tensor | None = None
    report: Report | None = None
    settings: Settings | None = None

    @property
    def batch_shape(self) -> torch.Size:
        return self.parameters.batch_shape

    @property
    def has_seen_data(self) -> bool:
        """Otherwise its parameters are placeholders."""
        return bool(self.buffers["seen"].any())

    @property
    def n_parameters(self) -> Tensor:
        """Those that were estimated, `(*B,)`."""
        p = self.parameters
        free = torch.zeros_like(p.logits[..., 0], dtype=torch.int64) + _n_free(p)
        return free if self.n_frozen is None else free - self.n_frozen.to(free.device)

    # Data

    def check(self, data: Observations, missing: bool = False) -> bool:
        """Check the parameters and the values, and return whether any is missing."""
        if not self.parameters.is_finite().all():
            raise ValueError(
                "The model has NaN or infinite parameters, from a bad step. Fit it again."
            )
        support = self.spec.support(self.parameters)
        return replace(support, missing=missing or support.missing).check(data)

    def as_fitted(self, x: Any, **passed: Any) -> dict[str, Any]:
        """What was `passed` beside `x`, with the columns that the fit had in the place of None."""
        if self.settings is not None and not is_loader(x):
            return self.settings.completed(x, **passed)
        if passed["groups"] is None:
            passed["groups"] = self.spec.names.groups_in(x)
        return passed

    # Cutting and joining batches

    def reshape(self, shape: Sequence[int], names: Vocabulary | None = None) -> "Snapshot":
        skip = len(self.batch_shape)
        new = _tree.apply(lambda leaf: leaf.reshape((*shape, *leaf.shape[skip:])), self)
        spec = replace(self.spec.named(names or self.spec.names), batch_shape=torch.Size(shape))
        settings = new.settings and (new.settings if len(shape) == 1 else new.settings.ungrouped())
        return replace(new, spec=spec, settings=settings)

    def flat(self) -> "Snapshot":
        return self.reshape([self.batch_shape.numel()])

    def at(self, places: Tensor) -> "Snapshot":
        """Some models of a flat batch."""
        some = _tree.take(self, places.to(self.parameters.logits.device))
        return some._with_history(int(some.report.n_iter.max())) if some.report else some

    @staticmethod
    def cat(parts: Sequence["Snapshot"]) -> "Snapshot":
        """Of flat batches."""
        longest = max(part.report.history.shape[-1] if part.report else 0 for part in parts)
        return _tree.cat([part._with_history(longest) for part in parts])

    def _with_history(self, length: int) -> "Snapshot":
        if (report := self.report) is None:
            return self
        history = padded_history(report.history, report.log_likelihood, length)
        return replace(self, report=replace(report, history=history))

    def padded(self, family: Family, n_components: int) -> "Snapshot":
        """The same flat batch in a family that includes its own, with components of weight 0."""
        p = self.parameters.recast(family)
        more = n_components - p.n_components
        with torch.device("cpu"):
            two = family.placeholder(2, p.n_features)  # which shows what the components share
        components = {
            name: _tree.lengthened(leaf, n_components) if len(two[name]) == 2 else leaf
            for name, leaf in p.components.items()
        }
        p = Parameters(family, pad(p.logits, (0, more), value=-torch.inf), components)
        return replace(
            self.with_masks(lambda mask: pad(mask, (0, more))),
            spec=replace(self.spec, family=family, n_components=n_components),
            parameters=p,
            n_frozen=_n_free(p) - self.n_parameters,
        )

    def with_masks(self, change: Callable[[Tensor], Tensor]) -> "Snapshot":
        """With a `change` to each mask over the components in the report and the settings."""
        report, settings = self.report, self.settings
        if report is not None:
            report = replace(report, point_masses=_tree.apply(change, report.point_masses))
        if settings is not None:
            frozen, unused = _tree.apply(change, (settings.frozen, settings.unused))
            settings = replace(settings, frozen=frozen, unused=unused)
        return replace(self, report=report, settings=settings)


def _n_free(p: Parameters) -> Tensor | int:
    return p.n_components - 1 + p.family.n_parameters(p.components)
