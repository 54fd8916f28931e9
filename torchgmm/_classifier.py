"""A mixture for each class, as in mclust's discriminant analysis."""

import os
import re
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchgmm._categories import MISSING
from torchgmm._checks import whole
from torchgmm._formats import model_file
from torchgmm._inputs.arrays import as_tensor
from torchgmm._inputs.frames import Arguments
from torchgmm._inputs.loaders import is_loader
from torchgmm._modules import scoring
from torchgmm._modules.base import NO_WEIGHT
from torchgmm._modules.gaussian_mixture import GaussianMixture
from torchgmm._modules.model import MixtureModel
from torchgmm._selection import select
from torchgmm._vocabulary import column_names
from torchgmm.families._any_gaussian import gaussians


class MixtureClassifier(nn.Module):
    """`p(x, c) = π_c p_c(x)`, with a mixture `p_c` for each class.

    Args:
        n_components: Of each class, or `"auto"` to have BIC choose for each.
        model_options: Those of `GaussianMixture`, or with `family` those of `MixtureModel`.

    Attributes:
        mixtures: One batch of models, `(C,)`.
        class_logits: Whose softmax is `π`.

    >>> x = torch.cat([torch.randn(50, 2), torch.randn(50, 2) + 10])
    >>> classifier = MixtureClassifier().fit(x, ["near"] * 50 + ["far"] * 50)
    >>> classifier.class_names[classifier.predict([[9.0, 11.0]])]
    'far'
    """

    _stored_class = "MixtureClassifier"

    def __init__(self, n_components: int | str = 1, **model_options: Any) -> None:
        super().__init__()
        if n_components != "auto":
            whole('n_components, unless it is "auto",', n_components)
        self.n_components, self._options = n_components, model_options
        self.mixtures = self._new(1 if isinstance(n_components, str) else n_components)
        self.class_logits = nn.Parameter(torch.empty(0))
        if self.mixtures.n_features is not None:
            if len(batch := self.mixtures.batch_shape or ()) != 1:
                raise ValueError("With n_features, give the number of classes as batch_shape.")
            self._take(self.mixtures, self.mixtures.scale.new_zeros(batch))

    def _new(self, n_components: int, **placement: Any) -> MixtureModel:
        kind: Any = MixtureModel if "family" in self._options else GaussianMixture
        return kind(n_components=n_components, **self._options | placement)

    def _take(self, mixtures: MixtureModel, logits: Tensor) -> None:
        """The logits in place, since an optimizer may hold them."""
        self.mixtures, logits = mixtures, logits.detach().to(mixtures.scale, copy=True)
        if torch._has_compatible_shallow_copy_type(self.class_logits, logits):
            self.class_logits.data, self.class_logits.grad = logits, None
        else:
            self.class_logits = nn.Parameter(logits, self.class_logits.requires_grad)

    @property
    def class_names(self) -> list[str]:
        """As text: sorted, or in a categorical's own order. From a state dict, their numbers."""
        return self.mixtures.group_names or [*map(str, range(len(self.class_logits)))]

    def fit(self, x: Any, y: Any, **fit_options: Any) -> Self:
        """Fit each class's mixture to its rows, and take `π` from their shares.

        Args:
            y: Each row's class, as numbers or words, or the name of a data frame's column.
            fit_options: Those of `MixtureModel.fit`.
        """
        if taken := sorted(fit_options.keys() & {"groups", "labels"}):
            raise ValueError(f"The classes are given as y. Leave out {' and '.join(taken)}.")
        if is_loader(x):
            raise ValueError("The classifier needs its rows in memory. Join the batches.")
        groups, n_classes = _as_groups(x, y)
        mixtures, spec = self.mixtures, self.mixtures._spec
        fit_options = fit_options | {"shares_floor": True}
        placement = {"dtype": spec.dtype, "device": spec.device}
        if self.n_components == "auto":
            mixtures = self._selected(x, groups, placement, fit_options)
        else:
            if mixtures.batch_shape not in (None, (n_classes,)):
                mixtures = self._new(mixtures.n_components, **placement)
            mixtures._fit(x, groups=groups, **fit_options)
        if mixtures is not self.mixtures:  # an optimizer may hold the parameters of those
            self.mixtures.family = mixtures.family
            self.mixtures.n_components = mixtures.n_components
            self.mixtures._restore(mixtures._snapshot())
        seen = self.mixtures.seen
        self._take(self.mixtures, (seen / seen.sum()).log().clamp(min=NO_WEIGHT))
        return self

    def _selected(
        self, x: Any, groups: Any, placement: dict[str, Any], fit_options: dict[str, Any]
    ) -> MixtureModel:
        options = self._options | placement
        usual = options.pop("covariance_type", "full"), options.pop("rank", None)
        family = options.pop("family", None) or gaussians(*usual)
        return select(x, family=family, model_options=options, groups=groups, **fit_options).best

    def forward(self, x: Any, *, error_covariance: Any = None) -> Tensor:
        """`log p(x, c)`, `(..., C)`, which is differentiable and can go into `cross_entropy`."""
        rows, errors = _as_rows(x, error_covariance)
        return self._joint(self.mixtures.log_prob(rows, error_covariance=errors), x)

    def _joint(self, each: Tensor, x: Any) -> Tensor:
        """From the log-density of each row in each class, `(C, N)`."""
        joint = each.mT + self.class_logits.to(each.dtype).log_softmax(-1)
        return joint.unflatten(0, x.shape[:-1]) if getattr(x, "ndim", 2) > 2 else joint

    def log_prob(self, x: Any, *, error_covariance: Any = None) -> Tensor:
        """`log p(x)` over all classes, which is low for a row that is of none."""
        return self(x, error_covariance=error_covariance).logsumexp(-1)

    @torch.no_grad()
    def predict_proba(self, x: Any, *, error_covariance: Any = None) -> Tensor:
        """The probability of each class, `(..., C)`."""
        (rows, errors), model = _as_rows(x, error_covariance), self.mixtures._snapshot()
        data = model.spec.read(rows, error_covariance=errors)
        each = scoring.checked(model, data, "joint").logsumexp(-1)
        return self._joint(each, x).softmax(-1).to(data.x.dtype)

    def predict(self, x: Any, *, error_covariance: Any = None) -> Tensor:
        """The likeliest class of each row, as its place in `class_names`."""
        return self.predict_proba(x, error_covariance=error_covariance).argmax(-1)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one safetensors file, for `torchgmm.load`."""
        contents = self.mixtures._contents()
        if not self.class_logits.isfinite().all():
            raise ValueError("class_logits has NaN or infinity. Fit it again before saving.")
        tensors = contents.state_dict | {"class_logits": self.class_logits.detach()}
        model_file.write(path, replace(contents, kind=self._stored_class, state_dict=tensors))

    @classmethod
    def _around(cls, mixtures: MixtureModel, logits: Tensor) -> Self:
        if logits.shape != mixtures.batch_shape or not logits.isfinite().all():
            raise ValueError("class_logits does not match the mixtures")
        options = {name: getattr(mixtures, name) for name in model_file.OPTIONS}
        classifier = cls(family=mixtures.family, **options)
        classifier._take(mixtures, logits)
        return classifier

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        """Before its first fit it takes its shape from the state dict, as the mixtures do."""
        logits = state.get(prefix + "class_logits")
        if logits is not None and self.mixtures.n_features is None:
            weights = state.get(f"{prefix}mixtures.{self.mixtures._weight_name}")
            if self.n_components == "auto" and weights is not None:
                self.mixtures.n_components = weights.shape[-1]
            dtype, _ = self.mixtures._spec.placement(logits)
            self.class_logits.data = self.class_logits.new_zeros(logits.shape, dtype=dtype)
        super()._load_from_state_dict(state, prefix, *args)


def _as_rows(x: Any, errors: Any) -> tuple[Any, Any]:
    """The mixtures would take further axes for their own batch."""
    if getattr(x, "ndim", 2) <= 2:
        return x, errors
    if errors is not None:
        errors = as_tensor(errors, "error_covariance").flatten(0, x.ndim - 2)
    return x.reshape(-1, x.shape[-1]), errors


def _as_groups(x: Any, y: Any) -> tuple[Any, int]:
    """As keys, since bare numbers would be codes. Also returns the number of classes."""
    columns, name = column_names(x) or [], getattr(y, "name", None)
    if name in columns and np.array_equal(x[name], Arguments(x, groups=y).groups):
        y = name  # which would else be a feature too
    if isinstance(y, str) and y not in columns:
        raise ValueError(f"y names the column {y!r}, which x lacks. Give each row's class.")
    categories = Arguments(x, groups=y).categories("groups")
    if categories is None:
        raise ValueError("y must have one class for each row. Flatten it, or take its argmax.")
    if (unknown := np.flatnonzero(categories.codes == MISSING)).size:
        raise ValueError(f"y has no class in row {unknown[0]}. Drop such rows.")
    if len(categories.codes) != len(x):
        raise ValueError(f"x has {len(x)} rows and y {len(categories.codes)}. Give each a class.")
    are_keys = isinstance(y, str) or (
        hasattr(y, "to_list") and re.search("categ|enum", str(y.dtype).lower())
    )
    keys = y if are_keys else np.array(categories.levels)[categories.codes]
    return keys, len(categories.used())
