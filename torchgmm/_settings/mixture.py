"""What follows from the settings of a `MixtureModule`, before there is a Trainer or a model."""

from collections.abc import Mapping
from typing import Any

from torchgmm._checks import one_of, whole
from torchgmm._methods.method import Stochastic
from torchgmm._settings.families import family_from
from torchgmm._settings.methods import method_from
from torchgmm._tables.schema import Needs, Schema
from torchgmm.families._family import Family
from torchgmm.families._gaussian.structures import LOW_RANK, STRUCTURES, named_types


def needs_of(settings: Mapping[str, Any]) -> Needs:
    size = settings["n_components"]
    one_of("covariance_type", settings["covariance_type"], (*STRUCTURES, LOW_RANK, "auto", "all"))
    return Needs(
        missing=settings["missing"] == "marginalize",
        shuffle=isinstance(method_from(settings), Stochastic),
        n_components=0 if size == "auto" else whole('n_components, unless it is "auto",', size),
        categories=settings["family"] == "categorical",
    )


def kinds_of(family: Any, settings: Mapping[str, Any], schema: Schema | None) -> list[Family]:
    """The families to choose from."""
    if isinstance(family, Family):
        return [family]
    types, dof = named_types(settings["covariance_type"]), settings.get("dof")
    kinds = [family_from(family, name, schema, dof, settings.get("rank")) for name in types]
    return list({repr(kind): kind for kind in kinds}.values())


def model_options_of(settings: Mapping[str, Any]) -> dict[str, Any]:
    return {name: settings[name] for name in ("missing", "reg_covar", "weight_mode", "noise")}
