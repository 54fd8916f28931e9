"""Components made of several families, each over its own columns."""

import copy
import functools
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice
from typing import Any, Self

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._checks import whole
from torchgmm._devices import columns_of
from torchgmm._math.moments import Moments
from torchgmm._messages import some
from torchgmm._tree import Tensors
from torchgmm.families._correlated import Correlated, correlated
from torchgmm.families._estimator import Bounds, Estimator, Held
from torchgmm.families._family import Family
from torchgmm.families._gaussian.structures import Structure
from torchgmm.families._prior import Prior
from torchgmm.families._summary import ColumnSummary
from torchgmm.families._tabular import Tabular, for_columns, tabular


@dataclass(frozen=True)
class _Part:
    """One family of a product. Its tensors go by their own names behind a prefix."""

    prefix: str
    family: Family
    columns: list[int]
    names: list[str] | None = None  # of those columns, if that is how they were given

    def of(self, tensors: Tensors) -> Tensors:
        mine = (name for name in tensors if name.startswith(self.prefix))
        return {name.removeprefix(self.prefix): tensors[name] for name in mine}

    def for_columns(self, columns: list[str], levels: dict[str, list[str]]) -> "_Part":
        at = self.columns if self.names is None else [*map(columns.index, self.names)]
        return replace(
            self, family=for_columns(self.family, [columns[j] for j in at], levels), columns=at
        )

    def among(self, dims: list[int]) -> tuple[list[int], list[int]]:
        """Those of `dims` that are its own: their places in `dims`, and in its columns."""
        places = [place for place, dim in enumerate(dims) if dim in self.columns]
        return places, [self.columns.index(dims[place]) for place in places]


def _listed(number: int, family: Family, columns: Any) -> tuple[Family, list[Any]]:
    if not isinstance(family, Family) or isinstance(family, Product):
        raise TypeError(
            f"Part {number} must pair a family such as Poisson() with its columns, and "
            f"products do not nest, but it has {family!r}."
        )
    if isinstance(columns, slice):
        columns = range(whole("The end of a slice of columns", columns.stop))[columns]
    one = isinstance(columns, str) or not isinstance(columns, Iterable)
    return family, [columns] if one else list(columns)


def _product_of(parts: list[tuple[Family, Tensors, list[int]]]) -> tuple[Family, Tensors]:
    """A lone part stands for itself, with all that its family can do."""
    if len(parts) == 1:
        return parts[0][:2]
    product = Product([(family, columns) for family, _, columns in parts])
    return product, product._named(components for _, components, _ in parts)


class Product(Family, Tabular, Correlated):
    """Groups of columns that are independent within a component.

    Args:
        parts: Pairs of a family and its columns. By position, each column of the data belongs to
            exactly one. By name, a data frame may have others, which are left out.

    >>> from torchgmm.families import Categorical, Gaussian, Poisson
    >>> family = Product([(Gaussian("full"), [0, 1]), (Poisson(), [2])])
    >>> family = Product([(Gaussian("full"), ["height", "mass"]), (Categorical(), ["sex"])])
    """

    def __init__(
        self, parts: Sequence[tuple[Family, Iterable[int | str] | slice | int | str]]
    ) -> None:
        listed = [_listed(number, *part) for number, part in enumerate(parts)]
        names = [column for _, columns in listed for column in columns if isinstance(column, str)]
        if names and len(set(names)) != sum(len(columns) for _, columns in listed):
            raise ValueError(
                "Give all columns by name, each once, or all by position, not "
                f"{[columns for _, columns in listed]}."
            )
        self._parts: list[_Part] = []
        for number, (family, columns) in enumerate(listed):
            at = [names.index(c) if names else whole("A column's position", c, 0) for c in columns]
            self._parts.append(_Part(f"part{number}_", family, at, columns if names else None))
        self._index()

    def _index(self) -> None:
        order = [column for part in self._parts for column in part.columns]
        filled = self._parts and all(part.columns for part in self._parts)
        if not filled or sorted(order) != list(range(len(order))):
            raise ValueError(
                "Each part needs a column, and together they must name each of 0 to D - 1 "
                f"exactly once, but they name {[part.columns for part in self._parts]}."
            )
        self._places = sorted(range(len(order)), key=order.__getitem__)

    @property
    def closed_form(self) -> bool:  # type: ignore[override]
        return all(part.family.closed_form for part in self._parts)

    @property
    def is_robust(self) -> bool:  # type: ignore[override]
        return any(part.family.is_robust for part in self._parts)

    @property
    def has_atoms(self) -> bool:  # type: ignore[override]
        return any(part.family.has_atoms for part in self._parts)

    @property
    def has_spread(self) -> bool:
        return any(part.family.has_spread for part in self._parts)

    def determining_share(self, components: Tensors) -> Tensor | float:
        each = (p.family.determining_share(p.of(components)) for p in self._parts)
        shares = [share for share in each if isinstance(share, Tensor)]
        return torch.stack(shares).amin(0) if shares else 1.0

    def structures(self) -> list[Structure]:
        return [found for part in self._parts for found in part.family.structures()]

    def config(self) -> dict[str, Any]:
        return {"parts": [(part.family, part.names or part.columns) for part in self._parts]}

    @property
    def named_columns(self) -> list[str] | None:
        return [name for part in self._parts for name in part.names or ()] or None

    def with_columns(self, columns: list[str], levels: dict[str, list[str]]) -> Family:
        if absent := [name for name in self.named_columns or () if name not in columns]:
            raise ValueError(f"The family names {some(absent)}, but there are {some(columns, 20)}.")
        self._require(len(columns))
        product = copy.copy(self)
        product._parts = [part.for_columns(columns, levels) for part in self._parts]
        product._index()
        return product

    def discrete_columns(self, n_features: int) -> list[bool]:
        each = [found for p in self._parts for found in p.family.discrete_columns(len(p.columns))]
        return [each[place] for place in self._places]

    def level_limits(self, n_features: int) -> list[float]:
        each = [tabular(part.family).most_levels for part in self._parts for _ in part.columns]
        return [each[place] for place in self._places]

    def tensor_names(self) -> list[str]:
        return [part.prefix + name for part in self._parts for name in part.family.tensor_names()]

    def grows(self, name: str) -> bool:
        return any(tabular(family).grows(own) for family, own in self._owners(name))

    def broadcasts(self, name: str) -> bool:
        return any(correlated(family).broadcasts(own) for family, own in self._owners(name))

    def _owners(self, name: str) -> list[tuple[Family, str]]:
        """The family that has this tensor, if one does, and its own name for it."""
        parts = (part for part in self._parts if name.startswith(part.prefix))
        return [(part.family, name.removeprefix(part.prefix)) for part in parts]

    def _named(self, each: Iterable[Tensors]) -> Tensors:
        pairs = zip(self._parts, each, strict=True)
        return {part.prefix + name: tensors[name] for part, tensors in pairs for name in tensors}

    def _columns(self, each: Callable[[_Part], Tensor]) -> Tensor:
        return self._in_order([each(part) for part in self._parts])

    def _in_order(self, each: list[Tensor]) -> Tensor:
        return columns_of(torch.cat(each, -1), self._places)

    def _require(self, n_features: int) -> None:
        if n_features != len(self._places):
            raise ValueError(
                f"The product covers {len(self._places)} columns, but there are {n_features}. "
                "Give each column to one of its parts."
            )

    def log_prob(self, components: Tensors, x: Tensor, missing: bool = False) -> Tensor:
        each = [
            p.family.log_prob(p.of(components), columns_of(x, p.columns), missing)
            for p in self._parts
        ]
        return sum(each[1:], each[0])

    def draw(
        self, components: Tensors, chosen: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        return self._columns(lambda p: p.family.draw(p.of(components), chosen, generator))

    def means(self, components: Tensors) -> Tensor:
        return self._columns(lambda p: p.family.means(p.of(components)))

    def variances(self, components: Tensors) -> Tensor:
        return self._columns(lambda p: p.family.variances(p.of(components)))

    def describe(self, components: Tensors) -> list[Any]:
        return [p.family.describe(p.of(components)) for p in self._parts]

    def guess(self, components: Tensors, x: Tensor, posterior: Tensor) -> Tensor:
        return self._columns(
            lambda p: p.family.guess(p.of(components), columns_of(x, p.columns), posterior)
        )

    def draw_given(
        self, components: Tensors, x: Tensor, chosen: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        return self._columns(
            lambda p: correlated(p.family).draw_given(
                p.of(components), columns_of(x, p.columns), chosen, generator
            )
        )

    def level_probabilities(self, components: Tensors) -> dict[int, Tensor]:
        return {
            p.columns[j]: found
            for p in self._parts
            for j, found in tabular(p.family).level_probabilities(p.of(components)).items()
        }

    def marginal(self, components: Tensors, dims: list[int]) -> tuple[Family, Tensors]:
        each = ((p, *p.among(dims)) for p in self._parts)
        return _product_of(
            [(*p.family.marginal(p.of(components), own), at) for p, at, own in each if own]
        )

    def condition(
        self, components: Tensors, dims: list[int], values: Tensor
    ) -> tuple[Family, Tensors, Tensor]:
        rest = [dim for dim in range(len(self._places)) if dim not in dims]
        parts, evidence = [], []
        for part in self._parts:
            (at, own), (left_at, _) = part.among(dims), part.among(rest)
            family, mine = part.family, part.of(components)
            if own and not left_at:
                family, mine = family.marginal(mine, own)
                evidence.append(family.log_prob(mine, columns_of(values, at)[..., None, :])[..., 0])
                continue
            if own:
                family, mine, found = correlated(family).condition(
                    mine, own, columns_of(values, at)
                )
                evidence.append(found)
            left = [dim for dim in part.columns if dim not in dims]
            if left != sorted(left):
                family, mine = family.marginal(mine, [*map(left.index, sorted(left))])
            parts.append((family, mine, left_at))
        return *_product_of(parts), sum(evidence[1:], evidence[0])

    def n_features(self, components: Tensors) -> int:
        return len(self._places)

    def n_parameters(self, components: Tensors) -> Tensor | int:
        return sum(p.family.n_parameters(p.of(components)) for p in self._parts)

    def n_held(self, components: Tensors, held: Held) -> Tensor:
        return torch.stack([p.family.n_held(p.of(components), held) for p in self._parts]).sum(0)

    def unsupported(self, x: Tensor, components: Tensors | None) -> tuple[Tensor, str] | None:
        self._require(x.shape[-1])
        for part in self._parts:
            found = part.family.unsupported(
                columns_of(x, part.columns), components and part.of(components)
            )
            if found is not None and found[0].any():
                cells = found[0].new_zeros(*found[0].shape[:-1], x.shape[-1])
                cells[..., part.columns] = found[0]
                return cells, found[1]
        return None

    def moments(
        self, components: Tensors, x: Tensor, shares: Tensor, missing: bool = False
    ) -> tuple[Moments, ...]:
        each = (
            p.family.moments(p.of(components), columns_of(x, p.columns), shares, missing)
            for p in self._parts
        )
        return tuple(chain(*each))

    def _by_part(self, moments: tuple[Moments, ...]) -> list[tuple[Moments, ...]]:
        rest = iter(moments)
        return [tuple(islice(rest, part.family.n_moments)) for part in self._parts]

    def implied_moments(self, components: Tensors) -> tuple[Moments, ...]:
        return tuple(chain(*(p.family.implied_moments(p.of(components)) for p in self._parts)))

    def estimator(self, origin: Tensors, ridge: Tensor, dtype: torch.dtype) -> "ProductEstimator":
        each = (
            p.family.estimator(p.of(origin), columns_of(ridge, p.columns), dtype)
            for p in self._parts
        )
        return ProductEstimator(self, tuple(each))

    def estimator_for(
        self,
        summary: ColumnSummary,
        n_components: int,
        reg_covar: float | None,
        prior: Prior | None,
    ) -> "ProductEstimator":
        each = (
            p.family.estimator_for(summary.columns(p.columns), n_components, reg_covar, prior)
            for p in self._parts
        )
        return ProductEstimator(self, tuple(each))

    def min_rows(self, n_features: int) -> int:
        return max(p.family.min_rows(len(p.columns)) for p in self._parts)

    def width(self, n_features: int) -> int:
        return sum(p.family.width(len(p.columns)) for p in self._parts)

    def row_cost(self, components: Tensors, n_components: int, missing: bool) -> int:
        return sum(p.family.row_cost(p.of(components), n_components, missing) for p in self._parts)

    def extra_width(self, summary: ColumnSummary) -> int:
        return sum(tabular(p.family).extra_width(summary.columns(p.columns)) for p in self._parts)

    def placeholder(self, n_components: int, n_features: int) -> Tensors:
        self._require(n_features)
        return self._named(p.family.placeholder(n_components, len(p.columns)) for p in self._parts)

    def broad(self, summary: ColumnSummary) -> Tensors:
        return self._named(p.family.broad(summary.columns(p.columns)) for p in self._parts)

    def convert(self, family: Family, components: Tensors, weights: Tensor) -> Tensors:
        """Part by part, from a product that divides the columns alike."""
        theirs = family._parts if isinstance(family, Product) else []
        if [p.names or p.columns for p in theirs] != [p.names or p.columns for p in self._parts]:
            return super().convert(family, components, weights)
        return self._named(
            old.of(components)
            if repr(old.family) == repr(new.family)
            else new.family.convert(old.family, old.of(components), weights)
            for old, new in zip(theirs, self._parts, strict=True)
        )

    def with_means(self, components: Tensors, means: Tensor) -> Tensors:
        return self._named(
            p.family.with_means(p.of(components), columns_of(means, p.columns)) for p in self._parts
        )

    def views(self, x: Tensor, weight: Tensor, most: int) -> list[Tensor]:
        views = []
        for part in self._parts:
            (view,) = part.family.views(columns_of(x, part.columns), weight, 1)
            # A column counts the same, however many coordinates stand for it.
            views.append(view * (len(part.columns) / view.shape[-1]) ** 0.5)
        return [torch.cat(views, -1)]

    def soften(
        self, count: Tensor, moments: tuple[Moments, ...], rows: Tensor
    ) -> tuple[Moments, ...]:
        pairs = zip(self._parts, self._by_part(moments), strict=True)
        return tuple(chain(*(p.family.soften(count, found, rows) for p, found in pairs)))

    def origin(self, components: Tensors, scale: Tensor | None) -> Tensors:
        return self._named(
            p.family.origin(
                p.of(components), None if scale is None else columns_of(scale, p.columns)
            )
            for p in self._parts
        )

    def move(self, origin: Tensors, step: Tensors) -> Tensors:
        return self._named([p.family.move(p.of(origin), p.of(step)) for p in self._parts])

    def step_to(self, origin: Tensors, components: Tensors) -> Tensors:
        return self._named(p.family.step_to(p.of(origin), p.of(components)) for p in self._parts)


@dataclass(frozen=True)
class ProductEstimator(Estimator):
    family: Product
    parts: tuple[Estimator, ...]

    def _each(self) -> Iterator[tuple[_Part, Estimator]]:
        return zip(self.family._parts, self.parts, strict=True)

    def _joined(self, each: Iterator[tuple[Tensors, Tensor]]) -> tuple[Tensors, Tensor]:
        components, floored = zip(*each, strict=True)
        return self.family._named(components), torch.stack(floored).any(0)

    def maximize(
        self, old: Tensors, count: Tensor, moments: tuple[Moments, ...], held: Held
    ) -> tuple[Tensors, Tensor]:
        pairs = zip(self._each(), self.family._by_part(moments), strict=True)
        return self._joined(e.maximize(p.of(old), count, found, held) for (p, e), found in pairs)

    def constrain(self, new: Tensors, old: Tensors, held: Held) -> tuple[Tensors, Tensor]:
        return self._joined(e.constrain(p.of(new), p.of(old), held) for p, e in self._each())

    def _any(self, question: str, *components: Tensors) -> Tensor | bool:
        each = (getattr(e, question)(*map(p.of, components)) for p, e in self._each())
        return functools.reduce(operator.or_, each)

    def admits(self, guess: Tensors, result: Tensors) -> Tensor | bool:
        each = (e.admits(p.of(guess), p.of(result)) for p, e in self._each())
        return functools.reduce(operator.and_, each)

    def escapes(self, new: Tensors, old: Tensors) -> Tensor | bool:
        return self._any("escapes", new, old)

    def at_floor(self, components: Tensors) -> Tensor | bool:
        return self._any("at_floor", components)

    def point_masses(self, components: Tensors) -> Tensor | bool:
        return self._any("point_masses", components)

    def log_prior(self, components: Tensors) -> Tensor | float:
        return sum(e.log_prior(p.of(components)) for p, e in self._each())

    def penalty(self, components: Tensors) -> Tensor | float:
        return sum(e.penalty(p.of(components)) for p, e in self._each())

    def bounds(self, like: Tensor) -> Bounds:
        each = (e.bounds(columns_of(like, p.columns)) for p, e in self._each())
        return _tree.apply(lambda *parts: self.family._in_order(list(parts)), *each)

    def with_bounds(self, ridge: Tensor, floor: Tensor | None = None) -> Self:
        def own(part: _Part) -> tuple[Tensor, Tensor | None]:
            return _tree.apply(lambda bound: columns_of(bound, part.columns), (ridge, floor))

        return replace(self, parts=tuple(e.with_bounds(*own(p)) for p, e in self._each()))

    def with_default_prior(self, summary: ColumnSummary, sizes: Tensor, which: Tensor) -> Self:
        parts = (
            e.with_default_prior(summary.columns(p.columns), sizes, which) for p, e in self._each()
        )
        return replace(self, parts=tuple(parts))

    def with_shrinkage(self, share: float | None, row: Tensor) -> Self:
        return replace(self, parts=tuple(e.with_shrinkage(share, row) for e in self.parts))
