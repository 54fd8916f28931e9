"""What follows from the settings of a `DensityRegressor`, before there is a Trainer or data."""

from collections.abc import Mapping
from typing import Any

from torchgmm._settings.families import family_from
from torchgmm._tables.schema import Needs, Schema
from torchgmm.families._family import Family
from torchgmm.families._tabular import tabular


def family_of(settings: Mapping[str, Any], schema: Schema | None = None) -> Family:
    """For `"auto"`, the Gaussian that it takes unless the targets call for another."""
    name = "gaussian" if settings["family"] == "auto" else settings["family"]
    targets = schema and Schema(schema.targets, levels=schema.levels)
    return family_from(
        name, settings["covariance_type"], targets, settings["dof"], settings["rank"]
    )


def needs_of(settings: Mapping[str, Any], own_backbone: bool) -> Needs:
    """A backbone of the user's own has a width, so it gets no columns that were not asked for."""
    return Needs(
        missing=True,
        shuffle=True,
        batch_size=256,
        target_levels=tabular(family_of(settings)).most_levels,
        by_name=True,
        text=not own_backbone,
    )
