"""Choosing the number of components and the covariance type."""

from collections.abc import Iterable, Mapping
from typing import Any

from torchgmm._checks import one_of, whole
from torchgmm._fit.progress import counter
from torchgmm._fit.report import warn
from torchgmm._modules.gaussian_mixture import model_for
from torchgmm._selection.comparison import Comparison, Selection
from torchgmm._selection.grouped import Grouped
from torchgmm._selection.single import Single
from torchgmm._selection.sizes import USUAL_SIZES, further
from torchgmm.families._any_gaussian import gaussians
from torchgmm.families._family import Family
from torchgmm.families._gaussian.structures import LOW_RANK, USUAL, named_types

__all__ = ["Selection", "select", "select_among"]

_CRITERIA = ("bic", "aic", "icl", "heldout")


def select(
    x: Any,
    n_components: Iterable[int] | int = USUAL_SIZES,
    covariance_types: Iterable[str] | str = USUAL,
    *,
    criterion: str = "bic",
    family: Family | None = None,
    model_options: Mapping[str, Any] | None = None,
    **fit_options: Any,
) -> Selection:
    """Fit each candidate to one data set, and keep the best that is not degenerate.

    Args:
        n_components: By default 1 to 9, and then more for as long as the largest wins.
        covariance_types: One or several, or `"all"` for mclust's 14.
        criterion: The lowest `"bic"`, `"aic"` or `"icl"` (BIC plus twice the entropy of the
            posterior), or the highest `"heldout"` mean log-likelihood over five folds.
        family: In place of Gaussians of each of `covariance_types`.
        model_options: For the constructor of each model, such as `{"noise": True}`, or the `rank`
            of `"lowrank"`.
        fit_options: For each `fit`. With `groups`, each group gets a choice of its own.

    >>> import torch
    >>> x = torch.cat([torch.randn(300, 2), torch.randn(300, 2) + 10])
    >>> select(x, range(1, 4), "spherical").best.n_components
    2
    """
    types = named_types(covariance_types) if isinstance(covariance_types, str) else covariance_types
    options = dict(model_options or {})
    rank = options.pop("rank", None) if LOW_RANK in (types := list(types)) else None
    usual = (gaussians(name, rank if name == LOW_RANK else None) for name in types)
    kinds: list[Family] = list(usual) if family is None else [family]
    return select_among(kinds, x, n_components, criterion, options, fit_options)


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
    comparison = Comparison.of(
        model_for(kinds[0], sizes[-1], **options)._spec, x, criterion, fit_options
    )
    fewest, most = comparison.possible_sizes()
    sizes = [size for size in sizes if fewest <= size <= most] or [max(sizes[0], fewest)]
    trials = (Single if fit_options.get("groups") is None else Grouped)(comparison)
    families = {getattr(kind, "covariance_type", None): kind for kind in kinds}
    tried: dict[Any, list[int]] = {name: [*sizes] for name in families}
    with counter(fit_options.get("progress"), len(kinds) * len(sizes), "candidates") as tick:
        trials.add(kinds, sizes, tick)
        while n_components is USUAL_SIZES and (more := further(tried, trials.winners(), most)):
            for name, own in more.items():
                trials.add([families[name]], own, tick)
                tried[name] += own
    winners = [row["n_components"] for row in trials.winners()]
    largest_size = max(map(max, tried.values()))
    # Of many groups, a few choose the largest by chance.
    if sizes[0] < largest_size < most and winners.count(largest_size) > len(winners) / 10:
        whose = f" for {winners.count(largest_size)} groups" * isinstance(trials, Grouped)
        warn(
            f"The best candidate{whose} has {largest_size} components, the most that were tried, "
            "and more may be better. Allow more."
        )
    return trials.selection()
