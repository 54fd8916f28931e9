"""The names that a model has after a fit: those it knew, and those that the data brings."""

import functools
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from torchgmm._categories import is_number
from torchgmm._distribution.mixture import Mixture
from torchgmm._fit.report import warn
from torchgmm._inputs.frames import Arguments
from torchgmm._inputs.loaders import unpack
from torchgmm._inputs.suspects import suspicion, warnings_about_levels
from torchgmm._messages import some
from torchgmm._modules.spec import Spec
from torchgmm._vocabulary import Vocabulary, as_numbers, column_names
from torchgmm.families._tabular import limits_for, tabular

_ROWS = 10_000  # that show what a column is


def names_for(
    spec: Spec,
    given: Arguments,
    *,
    goes_on: bool,
    init: Any = None,
    loader: Iterable[Any] | None = None,
) -> Vocabulary:
    """A fit that `goes_on` from the model's parameters keeps what their codes stand for."""
    old = known = spec.names
    if not goes_on:
        levels = {} if column_names(given.x) else old.levels
        known = Vocabulary(old.features, levels)
    if isinstance(init, Mixture):
        known = replace(known, levels=known.levels | init._vocabulary.levels)

    def learn(batch: Arguments) -> Vocabulary:
        return batch.vocabulary(known, spec.n_components, spec.family)

    names = learn(given)
    if loader is not None and (names.levels or names.classes):
        each = (learn(Arguments(**unpack(batch))) for batch in loader)
        names = functools.reduce(Vocabulary.joined, each, names)
    if given.groups is not None and old.groups and set(names.groups or ()) <= set(old.groups):
        names = replace(names, groups=old.groups)
    _require_room(spec, names)
    if (
        old.features is None
        and tabular(spec.family).named_columns is None
        and column_names(given.x)
    ):
        _warn_about_ids(given.x, names)
    keys = {names.group_column or "groups": names.groups or []}
    for name, values in (names.levels | keys).items():
        for message in warnings_about_levels(name, values):
            warn(message)
    return names


def _warn_about_ids(frame: Any, names: Vocabulary) -> None:
    for name in names.features or ():
        values = None if name in names.levels else as_numbers(frame[name].head(_ROWS))
        if values is not None and (what := suspicion(name, values, by_name=True)):
            warn(
                f"Column {name!r} looks like {what}, and the fit takes it for a measurement. "
                "Drop it, or if it is one, rename it."
            )


def _require_room(spec: Spec, names: Vocabulary) -> None:
    if names.levels and (features := names.features):
        limits = limits_for(spec.family, features, names.levels)
        for name, limit in zip(features, limits, strict=True):
            if len(levels := names.levels.get(name, ())) > limit:
                raise ValueError(
                    f"Column {name!r} holds text ({some(sorted(levels, key=is_number), 3)}), which "
                    f"{spec.family} cannot model. Make them numbers or NaN, drop the column, "
                    "name it as labels or groups, or give it to Categorical(), alone or in a "
                    "Product."
                )
    if names.classes and len(names.classes) > spec.n_components:
        raise ValueError(
            f"labels has {len(names.classes)} classes, {some(names.classes)}, but the model has "
            f"{spec.n_components} components. Give it at least one for each."
        )
    batch = spec.batch_shape
    if names.groups and batch is not None and len(batch) == 1 and batch[0] != len(names.groups):
        raise ValueError(
            f"groups has {len(names.groups)} keys, {some(names.groups)}, but the model is a batch "
            f"of {batch[0]}. Make a new one, with no n_features or batch_shape."
        )
