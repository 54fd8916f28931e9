"""Choosing the number of components and the covariance type."""

from collections.abc import Iterable, Mapping
from typing import Any

from torchgmm._checks import one_of, whole
from torchgmm._fit.progress import counter
from torchgmm._modules.gaussian_mixture import model_for
from torchgmm._selection.contest import Contest, Selection
from torchgmm._selection.grouped import choose_for_groups
from torchgmm._selection.single import choose
from torchgmm.families import Gaussian
from torchgmm.families._family import Family
from torchgmm.families._gaussian.structures import USUAL, named_types

__all__ = ["Selection", "select", "select_among"]

_CRITERIA = ("bic", "aic", "icl", "heldout")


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
        fit_options: For each `fit`. With `groups`, each group gets a choice of its own.

    >>> import torch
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
    largest = model_for(kinds[0], sizes[-1], **options)
    contest = Contest.of(largest, x, criterion, options, fit_options)
    fewest, most = contest.possible_sizes()
    sizes = [size for size in sizes if fewest <= size <= most] or sizes[:1]
    way = choose if fit_options.get("groups") is None else choose_for_groups
    with counter(fit_options.get("progress"), len(kinds) * len(sizes), "candidates") as tick:
        return way(contest, kinds, sizes, tick)
