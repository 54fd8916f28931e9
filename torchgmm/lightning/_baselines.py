"""What a regressor should beat. Both have its family, so that their likelihoods can be compared."""

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._fit.report import ignore
from torchgmm._modules import fitting
from torchgmm._modules.links import link_for
from torchgmm._modules.model import MixtureModel
from torchgmm.families._family import Family
from torchgmm.lightning._pairs import Pairs
from torchgmm.lightning._trend import LinearTrend


@torch.no_grad()
def baselines(family: Family, n_components: int, train: Pairs, test: Pairs) -> dict[str, float]:
    """The NLL on `test` of a linear model, and of a mixture with no inputs. `x` is encoded."""
    train, test = _tree.take(train, train.weight > 0).in_float64(), test.in_float64()
    y, new = train.with_missing, test.with_missing
    link = link_for(family, 1, y.shape[-1], None)
    trend = LinearTrend(train.x.shape[-1], link.n_predictors).double()
    if family.is_elliptical:
        linear = _mixture(family, 1, trend.fit(train.x, y), train.weight, new - trend(test.x))
    else:
        model = trend.fit_generalized(link, train)
        linear = model(trend(test.x))._score(test.y, test.seen)
    size = min(n_components, len(y))
    each = {"linear": linear, "no_inputs": _mixture(family, size, y, train.weight, new)}
    weight = test.weight / test.weight.sum()
    return {name: -float((weight * found)[weight > 0].sum()) for name, found in each.items()}


def _mixture(family: Family, size: int, y: Tensor, weight: Tensor, new: Tensor) -> Tensor:
    spec = MixtureModel(family, size, missing="marginalize")._spec
    model, _ = fitting.fit(spec, None, y, sample_weight=weight, seed=0, progress=False, warn=ignore)
    return model.parameters.log_prob(new, missing=True)
