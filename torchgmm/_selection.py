"""Choosing the number of components and the covariance type."""

import math
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import torch

from torchgmm._checks import one_of, whole
from torchgmm._distribution.parameters import Parameters
from torchgmm._fit.report import FitWarning, warn
from torchgmm._inputs.loaders import is_loader, unpack
from torchgmm._inputs.observations import Observations
from torchgmm._math import criteria
from torchgmm._methods.registry import as_method
from torchgmm._modules import fitting, folds, scoring
from torchgmm._modules.gaussian_mixture import model_for
from torchgmm._modules.model import MixtureModel
from torchgmm.families import Gaussian
from torchgmm.families._family import Family
from torchgmm.families._gaussian.structures import USUAL, named_types

_CRITERIA = ("bic", "aic", "icl", "heldout")
_CONTENDERS, _CLOSE = 3, 10  # the most that may yet win, and by how little they are behind
# Past these, a fit's time is in its passes, which padding would only lengthen.
_SMALL_ROWS, _SMALL_WORK = 2000, 4e6


@dataclass(frozen=True)
class Selection:
    """What `select` found.

    Attributes:
        best: The fitted model that won.
        table: A dict for each candidate, the best first: `n_components`, `covariance_type`,
            `log_likelihood` (mean per row), `bic`, `aic`, `icl`, `converged`, `degenerate`, and
            `heldout` if that was the criterion.
        criterion: The column that decided.
    """

    best: MixtureModel
    table: list[dict[str, Any]]
    criterion: str


def select(
    x: Any,
    n_components: Iterable[int] | int = range(1, 10),
    covariance_types: Iterable[str] | str = USUAL,
    *,
    criterion: str = "bic",
    family: Family | None = None,
    model_options: Mapping[str, Any] | None = None,
    **fit_options: Any,
) -> Selection:
    """Fit each candidate to one data set, and keep the best that is not degenerate.

    Args:
        covariance_types: One or several, or `"all"` for mclust's 14.
        criterion: The lowest `"bic"`, `"aic"` or `"icl"` (BIC plus twice the entropy of the
            posterior), or the highest `"heldout"` mean log-likelihood over five folds.
        family: In place of Gaussians of each of `covariance_types`.
        model_options: For the constructor of each model, such as `{"noise": True}`.
        fit_options: For each `fit`.

    >>> x = torch.cat([torch.randn(300, 2), torch.randn(300, 2) + 10])
    >>> select(x, range(1, 4), "spherical").best.n_components
    2
    """
    types = named_types(covariance_types) if isinstance(covariance_types, str) else covariance_types
    kinds: list[Family] = [Gaussian(name) for name in types] if family is None else [family]
    return select_among(kinds, x, n_components, criterion, dict(model_options or {}), fit_options)


def select_among(
    kinds: list[Family],
    x: Any,
    n_components: Iterable[int] | int,
    criterion: str,
    options: dict[str, Any],
    fit_options: dict[str, Any],
) -> Selection:
    """`select`, with any families in the place of the covariance types."""
    one_of("criterion", criterion, _CRITERIA)
    sizes = n_components if isinstance(n_components, Iterable) else [n_components]
    sizes = sorted({whole("n_components", size) for size in sizes})
    if not sizes or not kinds:
        raise ValueError("There are no candidates. Give some n_components and covariance_types.")
    fewest, most = _possible_sizes(x, criterion, options, fit_options)
    sizes = [size for size in sizes if fewest <= size <= most] or sizes[:1]

    def fitted(model: MixtureModel, **start: Any) -> _Candidate:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", FitWarning)
            model.fit(x, **fit_options | start)
        return _Candidate(model, _scores(model, x, weight), caught)

    weight = fit_options.get("sample_weight")
    candidates: list[_Candidate] = []
    leads: list[Parameters] = []  # the fits of the usual types, from which the others start
    for kind in sorted(kinds, key=lambda kind: not kind.is_linear):
        models = [model_for(kind, size, **options) for size in sizes]
        if not _suit_one_batch(models, x, fit_options):
            candidates += map(fitted, models)
            continue
        if kind.is_linear:
            leads.append(fitting.fit_sizes(models, x, [], **fit_options))
        else:
            fitting.fit_sizes(models, x, leads, **fit_options)
        candidates += [_Candidate(model, _scores(model, x, weight)) for model in models]
    if criterion == "heldout":
        for each in candidates:
            kind, size = each.model.family, each.model.n_components
            each.row["heldout"] = folds.heldout(kind, size, options, x, fit_options)

    # A batch shares out its starts, so those that it leaves in contention get their own search.
    while rough := _contender(_ranked(candidates, criterion), criterion):
        own = fitted(model_for(rough.model.family, rough.model.n_components, **options))
        if own.rank("bic") > rough.rank("bic", slack=0.01):
            own = fitted(rough.model, warm_start=True)
        rough.model, rough.row, rough.caught = own.model, rough.row | own.row, own.caught

    ranked = _ranked(candidates, criterion)
    if ranked[0].row["degenerate"]:
        raise ValueError(
            "Every candidate is degenerate. Include fewer components or simpler covariance types, "
            'or pass method=EM(prior="auto").'
        )
    for warning in ranked[0].caught or ():  # only the winner's concern the user
        warnings.warn(warning.message, stacklevel=2)
    return Selection(ranked[0].model, [each.row for each in ranked], criterion)


@dataclass
class _Candidate:
    model: MixtureModel
    row: dict[str, Any]
    caught: list[warnings.WarningMessage] | None = None  # None until it has had a fit of its own

    def rank(self, criterion: str, slack: float = 0) -> tuple[bool, float]:
        """The lower, the better."""
        sign = -1 if criterion == "heldout" else 1
        return self.row["degenerate"], sign * self.row[criterion] + slack


def _ranked(candidates: list[_Candidate], criterion: str) -> list[_Candidate]:
    return sorted(candidates, key=lambda each: each.rank(criterion))


def _contender(ranked: list[_Candidate], criterion: str) -> _Candidate | None:
    """The next that could win, and has had no fit of its own. A held-out score would not change."""
    bar = ranked[0].rank(criterion, slack=0 if criterion == "heldout" else _CLOSE)
    close = (each for each in ranked[:_CONTENDERS] if each.rank(criterion) <= bar)
    return next((each for each in close if each.caught is None), None)


def _suit_one_batch(models: list[MixtureModel], x: Any, fit_options: dict[str, Any]) -> bool:
    """Whether the table is small, and the options allow it."""
    method = as_method(fit_options.get("method", "em"))
    given = (
        fit_options.get(name) is not None for name in ("init", "n_init", "labels", "warm_start")
    )
    plain = method._races and method._prior is None  # which is scaled by K
    if len(models) < 3 or is_loader(x) or not plain or any(given) or fit_options.get("frozen"):
        return False
    n_rows, n_features = Observations.of(x, None, None, None).x.shape[-2:]
    largest = models[-1].n_components * models[-1].family.width(n_features)
    return n_rows <= _SMALL_ROWS and n_rows * largest * len(models) <= _SMALL_WORK


def _possible_sizes(
    x: Any, criterion: str, options: dict[str, Any], fit_options: dict[str, Any]
) -> tuple[float, float]:
    """Refuse what has no one answer, and return the bounds that labels and rows put on K."""
    if as_method(fit_options.get("method", "em"))._loss == "l2e":
        raise ValueError(
            "select compares likelihoods, which outliers rule, so it cannot judge L2E fits. Fit "
            "L2E with ample components, drop the rows of lowest log_prob, and select on the rest."
        )
    table = None
    if not is_loader(x):
        table = Observations.of(
            x, fit_options.get("sample_weight"), fit_options.get("labels"), None
        )
    batched = options.get("batch_shape") or (table is not None and table.batch_shape())
    if batched or fit_options.get("groups") is not None:
        raise ValueError(
            "select chooses one model for one data set. For a batch or groups, fit each "
            "candidate to all of them and compare their bic."
        )
    if table is None:
        if criterion == "heldout":
            raise ValueError('criterion="heldout" needs the data in memory. Use "bic" on a loader.')
        return 1, math.inf
    n_rows = len(table.x) if table.weight is None else int((table.weight > 0).sum())
    if table.weight is not None and criterion != "heldout" and table.weight.sum() < n_rows / 10:
        raise ValueError(
            f"{criterion} takes the sum of the weights as the number of rows, but {n_rows} rows "
            f"weigh {float(table.weight.sum()):.3g}. Scale the weights to a mean of 1."
        )
    if table.labels is None or not n_rows:
        return 1, n_rows
    labels = (table.labels if table.weight is None else table.labels[table.weight > 0]).unique()
    if labels[0] >= 0 and len(labels) <= labels[-1]:
        warn(
            f"labels are component numbers, and skip some below {int(labels[-1])}, which every "
            "candidate will have at weight 0. Number the classes from 0."
        )
    return int(labels[-1]) + 1, n_rows


@torch.no_grad()
def _scores(model: MixtureModel, x: Any, sample_weight: Any) -> dict[str, Any]:
    total, log_likelihood, entropy = torch.zeros(3, dtype=torch.float64, device="cpu")
    for rows, weight, *_ in map(unpack, x) if is_loader(x) else [(x, sample_weight)]:
        table = model._observations(rows, weight)
        joint = scoring.checked(model, table, "joint").cpu().double()
        weight = joint.new_ones(len(joint)) if table.weight is None else table.weight.cpu().double()
        joint = joint.where(weight.unsqueeze(-1) > 0, 0)
        total += weight.sum()
        log_likelihood += weight @ joint.logsumexp(-1)
        entropy += weight @ torch.special.entr(joint.softmax(-1)).sum(-1)
    assert model.report is not None
    n_parameters = int(model._n_parameters())
    bic = criteria.bic(log_likelihood, n_parameters, total)
    return {
        "n_components": model.n_components,
        "covariance_type": model.family.config().get("covariance_type"),
        "log_likelihood": float(log_likelihood / total),
        "bic": float(bic),
        "aic": float(criteria.aic(log_likelihood, n_parameters)),
        "icl": float(bic + 2 * entropy),
        "converged": bool(model.report.converged),
        "degenerate": bool(model.report.degenerate),
    }
