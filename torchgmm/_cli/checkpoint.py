"""The settings of a run, from its checkpoint."""

import inspect
import pickle
from pathlib import Path
from typing import Any

import torch

from torchgmm._formats.migrations import upgrade
from torchgmm._formats.names import LIMITS_KEY


def read_checkpoint(name: str) -> dict[str, Any]:
    """The settings of the run that wrote it. They are plain values: none can name an import."""
    from torchgmm.lightning import DensityRegressor, MixtureModule, TableDataModule

    if not Path(name).is_file():
        raise FileNotFoundError(f"There is no checkpoint {name}. Give a run's last.ckpt.")
    try:
        checkpoint = torch.load(name, map_location="cpu", weights_only=True)
        state = checkpoint["state_dict"]["_extra_state"]
        kind = {kind._kind: kind for kind in (MixtureModule, DensityRegressor)}[state["module"]]
        model = _arguments(kind, checkpoint["hyper_parameters"])
        data = _arguments(TableDataModule, checkpoint.get("datamodule_hyper_parameters"))
        settings = {"model": model, "data": data, "schema": state["schema"]}
        data = upgrade("run's settings", settings)["data"]
        limits = checkpoint.get(LIMITS_KEY, {})
        trainer = {key: int(limits[key]) for key in ("max_epochs", "max_steps") if key in limits}
    except (pickle.UnpicklingError, RuntimeError, LookupError, TypeError, EOFError, ValueError):
        raise ValueError(
            f"{name} is damaged, or is not a torchgmm checkpoint. Give a run's last.ckpt."
        ) from None
    model = {"class_path": f"torchgmm.lightning.{kind._kind}", "init_args": model}
    return {"model": model, "data": data, "trainer": trainer}


def _arguments(kind: type, settings: dict[str, Any] | None) -> dict[str, Any]:
    names = inspect.signature(kind).parameters.keys() - {"backbone"}
    return {name: value for name, value in dict(settings or {}).items() if name in names}
