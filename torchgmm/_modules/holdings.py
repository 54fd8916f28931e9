"""What a batch of models holds, apart from any module, so that batches can be cut and joined."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgmm import _tree
from torchgmm._distribution.parameters import Parameters
from torchgmm._fit.report import Report
from torchgmm._fit.result import padded_history
from torchgmm._fit.settings import Settings
from torchgmm._modules.holder import BUFFERS, Holder
from torchgmm._tree import Tensors
from torchgmm._vocabulary import Vocabulary
from torchgmm.families._family import Family

Model = TypeVar("Model", bound=Holder)


@dataclass(frozen=True)
class Holdings:
    """Each tensor has one entry for each of `M` models. The history is `(M, iterations)`."""

    parameters: Parameters
    buffers: Tensors
    n_parameters: Tensor  # those that were estimated
    report: Report | None
    settings: Settings | None

    @staticmethod
    def of(model: Holder) -> "Holdings":
        p, batch, report = model._current().detach(), model.seen.shape, model.report
        buffers = {name: model.get_buffer(name) for name in BUFFERS}
        if report is not None:
            report = replace(report, history=report.history.movedim(0, -1))
        whole = Holdings(p, buffers, model._n_parameters_each(), report, model._settings)
        return _tree.apply(lambda t: t.reshape(batch.numel(), *t.shape[len(batch) :]), whole)

    @staticmethod
    def cat(parts: Sequence["Holdings"]) -> "Holdings":
        longest = max(part.report.history.shape[-1] if part.report else 0 for part in parts)
        return _tree.cat([part._with_history(longest) for part in parts])

    def _with_history(self, length: int) -> "Holdings":
        if (report := self.report) is None:
            return self
        history = padded_history(report.history, report.log_likelihood, length)
        return replace(self, report=replace(report, history=history))

    def at(self, places: Tensor) -> "Holdings":
        some = _tree.take(self, places.to(self.n_parameters.device))
        return some._with_history(int(some.report.n_iter.max())) if some.report else some

    def padded(self, family: Family, n_components: int) -> "Holdings":
        """The same mixtures in a family that includes theirs, with more components of weight 0."""
        p = self.parameters.recast(family)
        more = n_components - p.n_components
        with torch.device("cpu"):
            two = family.placeholder(2, p.n_features)  # which shows what the components share
        components = {
            name: _tree.lengthened(leaf, n_components) if len(two[name]) == 2 else leaf
            for name, leaf in p.components.items()
        }
        p = Parameters(family, pad(p.logits, (0, more), value=-torch.inf), components)
        report, settings = with_masks(lambda mask: pad(mask, (0, more)), self.report, self.settings)
        return replace(self, parameters=p, report=report, settings=settings)

    def restored(self, model: Model, batch: Sequence[int], names: Vocabulary) -> Model:
        """Fill a new model."""
        shaped = _tree.apply(lambda t: t.reshape((*batch, *t.shape[1:])).clone(), self)
        model._vocabulary = names
        model._hold(shaped.parameters, **shaped.buffers)
        n_frozen = model._n_parameters() - shaped.n_parameters
        model._n_frozen = n_frozen if n_frozen.any() else None
        settings = shaped.settings
        model._settings = settings and (settings if len(batch) == 1 else settings.ungrouped())
        if (report := shaped.report) is not None:
            model.report = replace(report, history=report.history.movedim(-1, 0))
        return model


def with_masks(
    change: Callable[[Tensor], Tensor], report: Report | None, settings: Settings | None
) -> tuple[Report | None, Settings | None]:
    """With a `change` to each of their masks over the components."""
    if report is not None:
        report = replace(report, point_masses=_tree.apply(change, report.point_masses))
    if settings is not None:
        frozen, unused = _tree.apply(change, (settings.frozen, settings.unused))
        settings = replace(settings, frozen=frozen, unused=unused)
    return report, settings
