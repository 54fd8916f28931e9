"""How what an earlier release stored becomes what this one reads: one function for each step.

Pickles and state dicts name no version. So all steps run on everything, and each changes only
what is still in its older form. The tensors that a run's state has gained are `Added` in
`names.py`, and the classes that have moved are in `pickles.py`.
"""

from collections.abc import Mapping
from typing import Any, Literal

import torch

from torchgmm.families._box import no_shear

Kind = Literal[
    "model file",
    "model's state dict",
    "head's state dict",
    "mixture's settings",
    "mixture's shape",
    "mixture's progress",
    "regressor's settings",
    "regressor's sizes",
    "run's settings",
    "pickled model",
    "pickled distribution",
    "pickled head",
    "pickled EMLayer",
    "pickled MixtureModule",
    "pickled DensityRegressor",
    "pickled table",
    "pickled Needs",
    "pickled Parquet",
]
Stored = dict[str, Any]


def upgrade(kind: Kind, stored: Stored) -> Stored:
    return _to_format_3(kind, _to_format_2(kind, stored))


def upgrade_part(kind: Kind, state_dict: Mapping[str, Any], prefix: str) -> Stored:
    """The entries of one module in a state dict."""
    own = {k.removeprefix(prefix): v for k, v in state_dict.items() if k.startswith(prefix)}
    return {prefix + name: value for name, value in upgrade(kind, own).items()}


def _to_format_2(kind: Kind, stored: Stored) -> Stored:
    match kind:
        case "model file":
            names = dict.fromkeys(("class_names", "group_names", "group_column"))
            return names | {"levels": {}, "noise": False} | stored
        case "head's state dict" if "scale" in stored:
            return {"whitener": torch.ones_like(stored["scale"]).diag_embed()} | stored
        case "mixture's settings":
            return {"dof": None, "noise": False} | stored
        case "mixture's shape":
            return {"names": {"features": stored["feature_names"]}} | stored
        case "mixture's progress":
            return {"fingerprint": None} | stored
        case "regressor's settings":
            added = {"family": "gaussian", "dof": None, "whiten": None, "early_stopping": False}
            return added | stored
        case "regressor's sizes":
            return {"heavy": [], "trend": False, "n_axes": 1, "family": None} | stored
        case "run's settings" if stored["model"].get("family") == "categorical":
            if (data := stored["data"]).get("categorical") and not data["target"]:
                data["columns"] = stored["schema"]["columns"]  # which had the numeric ones too
        case "pickled head" if "_link" not in stored:
            return stored | {"family": stored["_family"], "_link": None}
        case "pickled Parquet":
            return _renamed(stored, "_options", "options")
        case "pickled EMLayer":
            return {"_gradient": "unrolled"} | stored
        case "pickled MixtureModule":
            stored["_hparams"].update(upgrade("mixture's settings", dict(stored["_hparams"])))
            return stored | {"_training": None}  # a fit under way, whose classes are gone
        case "pickled DensityRegressor" if "_best" not in stored:
            stored["_hparams"].update(upgrade("regressor's settings", dict(stored["_hparams"])))
            sizes = stored["_sizes"] and upgrade("regressor's sizes", stored["_sizes"])
            return stored | {"_sizes": sizes, "trend": None, "_best": None, "_held_back": None}
    return stored


def _to_format_3(kind: Kind, stored: Stored) -> Stored:
    match kind:
        case "model file":
            return {"fit": None} | stored
        case "model's state dict" if "scale" in stored:
            return {"floor": torch.zeros_like(stored["scale"])} | _with_shear(stored, "origin.")
        case "mixture's shape":
            return {"fit": (None, {})} | stored
        case "mixture's progress":
            # Such a run has no default regularization, and variational Bayes counts its weights.
            return {"rule": {"regularize": False, "with_prior": None, "counts": True}} | stored
        case "pickled model" if stored["n_features"] is not None:
            buffers, origin = stored["_buffers"], stored["_modules"]["origin"]
            buffers.setdefault("floor", torch.zeros_like(buffers["scale"]))
            origin._buffers.update(_with_shear(origin._buffers))
        case "pickled distribution":
            p: Any = stored.get("_parameters", stored.get("_made"))
            if p is not None:
                p.components.update(_with_shear(p.components))
                p.__dict__.setdefault("zero_weights", p.__dict__.pop("vacant", None))
            return _renamed(stored, "_gaps", "_missing")
        case "mixture's settings" | "regressor's settings":
            return {"rank": None} | stored
        case "regressor's sizes":
            return {"missing": [], "steps": []} | stored
        case "pickled DensityRegressor":
            stored["_hparams"].setdefault("rank", None)
            sizes = stored["_sizes"] and upgrade("regressor's sizes", stored["_sizes"])
            return stored | {"_sizes": sizes}
        case "pickled table":
            return _renamed(stored, "_gaps", "_missing")
        case "pickled Parquet" if "_keys" in stored:
            return stored | {"_files": list(stored["_keys"])}
        case "pickled Needs":
            return _renamed(_renamed(stored, "gaps", "missing"), "words", "categories")
    return stored


def _with_shear(tensors: Stored, prefix: str = "") -> Stored:
    """The box of the noise was upright."""
    if (low := tensors.get(f"{prefix}noise_low")) is None or f"{prefix}noise_shear" in tensors:
        return tensors
    return tensors | {f"{prefix}noise_shear": no_shear(low)}


def _renamed(stored: Stored, old: str, new: str) -> Stored:
    return {new if name == old else name: value for name, value in stored.items()}
