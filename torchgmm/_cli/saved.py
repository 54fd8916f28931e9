"""A run's `model.safetensors`.

A mixture's is the file of `model.save`, and a head's holds its state dict. Both have one more
JSON entry of metadata, `torchgmm.run`: its `format`, the table's `schema`, `reading` and
`weight`, a `checksum` and, for a head, its `settings` and `state`.
"""

import copy
import itertools
import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import safetensors
import safetensors.torch

from torchgmm._cli.files import MODEL
from torchgmm._files import replacing
from torchgmm._formats.model_file import checksum
from torchgmm._formats.names import FORMAT, RUN_KEY
from torchgmm._formats.plain import plain
from torchgmm._loading import load
from torchgmm._messages import some
from torchgmm._modules.model import MixtureModel
from torchgmm._tables.schema import Schema

if TYPE_CHECKING:
    from torchgmm.lightning import DensityRegressor, MixtureModule


@dataclass(frozen=True)
class Saved:
    """`reading` has the options with which the run's table was read."""

    path: Path
    model: "MixtureModel | DensityRegressor"
    schema: Schema
    reading: dict[str, Any] = field(default_factory=dict)
    weight: str | None = None  # the column that had the weights

    def mixture(self, otherwise: str = "") -> MixtureModel:
        """With its groups known by their codes. `otherwise` is what a head lacks."""
        if not isinstance(self.model, MixtureModel):
            raise ValueError(
                f"{self.path} is a density head, which {otherwise}. Use torchgmm predict."
            )
        view = copy.copy(self.model)
        view.group_names = None
        return view

    @property
    def errors(self) -> list[str]:
        """The columns that had the variances of the measurement errors."""
        settings = getattr(self.model, "_settings", None)
        names = settings.given.get("error_covariance") if settings else None
        return [] if names is None else np.ravel(names).tolist()

    def caveats(self) -> list[str]:
        """Of groups whose answers look like any other's, and mean nothing."""
        report = getattr(self.model, "report", None)
        if report is None or report.degenerate.ndim != 1 or not report.degenerate.any():
            return []
        failed = list(itertools.compress(self.keys, report.degenerate.tolist()))
        return [f"The models of {some(failed)} are degenerate. Do not trust their answers."]

    @property
    def keys(self) -> list[str]:
        """Of a batch's models. Those that have no names go by their codes."""
        batch = self.mixture().seen.shape
        if len(batch) > 1:
            raise ValueError(
                f"{self.path} holds a batch of several axes. Use torchgmm.load in Python."
            )
        return self.schema.group_names or [str(code) for code in range(batch[0])]


def write(
    path: Path,
    module: "MixtureModule | DensityRegressor",
    options: dict[str, Any],
    weight: str | None,
) -> None:
    """`options` are those with which the table was read."""
    assert module._schema is not None
    entry: dict[str, Any] = {"format": FORMAT, "schema": asdict(module._schema)}
    entry |= {"reading": plain(options), "weight": weight}
    with replacing(path) as draft:
        if isinstance(model := getattr(module, "model", None), MixtureModel):
            model.save(draft)
            metadata, tensors = _contents(draft)
        else:
            metadata, tensors = {}, dict(module.state_dict())
            entry |= {"settings": dict(module.hparams), "state": tensors.pop("_extra_state")}
            tensors = {name: tensor.cpu().contiguous().clone() for name, tensor in tensors.items()}
        entry["checksum"] = checksum(entry, tensors)
        draft.write_bytes(safetensors.torch.save(tensors, metadata | {RUN_KEY: json.dumps(entry)}))


def read(name: str) -> Saved:
    path = Path(name).expanduser()
    path = path / MODEL if path.is_dir() else path
    checkpoint = path.with_name("last.ckpt")
    if path.name == MODEL and not path.exists() and checkpoint.exists():
        raise ValueError(
            f"That run has not ended. Resume it: torchgmm fit --ckpt_path {checkpoint}"
        )
    if not path.exists():
        raise ValueError(f"There is no model at {path}. Give the --out folder of torchgmm fit.")
    if path.suffix == ".ckpt":
        raise ValueError(f"{path} is a checkpoint, for resuming. Give the run's folder or {MODEL}.")
    try:
        metadata, tensors = _contents(path)
        entry = dict(json.loads(metadata[RUN_KEY]))
    except (OSError, LookupError, ValueError, TypeError, safetensors.SafetensorError):
        model = load(path)  # a file of `model.save`, or else one whose fault `load` can name
        if not isinstance(model, MixtureModel):
            raise ValueError(f"{path} holds a classifier. Use torchgmm.load in Python.") from None
        return Saved(path, model, Schema.of(model._spec.vocabulary))
    if entry.get("format") not in range(1, FORMAT + 1):
        raise ValueError(f"{path} has format version {entry.get('format')}. Upgrade torchgmm.")
    if entry.pop("checksum", None) != checksum(entry, tensors):
        raise ValueError(f"{path} is damaged: its checksum does not match. Restore it from a copy.")
    found = _regressor(entry, tensors) if "state" in entry else load(path)
    return Saved(
        path, found, Schema(**entry["schema"]), entry.get("reading", {}), entry.get("weight")
    )


def _contents(path: Path) -> tuple[dict[str, str], dict[str, Any]]:
    with safetensors.safe_open(path, framework="pt") as file:
        names = file.keys()
        return file.metadata() or {}, {name: file.get_tensor(name).clone() for name in names}


def _regressor(entry: dict[str, Any], tensors: dict[str, Any]) -> "DensityRegressor":
    from torchgmm.lightning import DensityRegressor

    if entry["state"]["shape"]["own_backbone"]:
        raise ValueError(
            "This head has a backbone of your own, and the file holds no code. In Python, call "
            "DensityRegressor.load_from_checkpoint('last.ckpt', backbone=...) and apply it."
        )
    module = DensityRegressor(**entry["settings"])
    module.load_state_dict(tensors | {"_extra_state": entry["state"]})
    return module.eval()
