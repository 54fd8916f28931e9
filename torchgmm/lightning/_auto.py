"""`"auto"`: the choice of a model, which the first process makes on all of the rows."""

from collections.abc import Mapping
from typing import Any

from pytorch_lightning import Trainer

from torchgmm._checks import whole
from torchgmm._fit.report import ignore, warn
from torchgmm._methods.registry import for_search
from torchgmm._selection import Selection, select_among
from torchgmm._selection.sizes import USUAL_SIZES
from torchgmm._settings.families import lists_columns
from torchgmm.families._family import Family
from torchgmm.lightning._batches import Batches
from torchgmm.lightning._groups import whole_table
from torchgmm.lightning._processes import Share, by_first


def choose_model(
    trainer: Trainer,
    share: Share,
    settings: Mapping[str, Any],
    kinds: list[Family],
    model_options: dict[str, Any],
    options: dict[str, Any],
    progress: bool | None,
) -> Selection:
    """Among `kinds` and the sizes that the module's `settings` allow, by `fit` with `options`."""
    own = isinstance(share.loader, Batches)
    if trainer.world_size > 1 and not own:
        raise ValueError('In several processes, "auto" needs a TableDataModule. Give K instead.')
    if options["frozen"] or options["warm_start"] or not isinstance(options["init"], str | None):
        raise ValueError('"auto" makes its own starts. Leave out init, warm_start and frozen.')
    if len(kinds) > 1 and lists_columns(settings["family"]):
        raise ValueError("covariance_type cannot be chosen within a product. Give one type.")
    grouped = bool(options["names"] and options["names"].groups)
    options = options | {"progress": progress}
    if options["method"]._loss == "nll" and not grouped:  # whose optimum EM reaches sooner
        options["method"] = for_search(options["method"])
    data: Any = share.loader.whole() if own else share
    x, sizes = data, settings["n_components"]
    if own and (grouped or len(data) == 1):
        options |= whole_table(share)
        x = options.pop("x")
    if sizes == "auto":
        most = settings["max_components"]
        sizes = USUAL_SIZES if most is None else range(1, whole("max_components", most) + 1)
    options["warn"] = warn if grouped else ignore  # the fit itself will give those of the winner

    def choose() -> Selection:
        found = select_among(kinds, x, sizes, settings["criterion"], model_options, options)
        found.best.cpu()  # or every process would unpickle it onto the first one's GPU
        return found

    return by_first(trainer, choose)
