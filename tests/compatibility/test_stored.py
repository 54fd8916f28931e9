from pathlib import Path

import pytest
import safetensors.torch

from tests.compatibility.stored import MODULES, scores, train
from tests.support import METHODS, close
from torchgmm import load
from torchgmm.lightning import MixtureModule


@pytest.mark.parametrize("name", MODULES)
def test_what_format_1_stored_scores_as_it_did(name):
    folder = Path(__file__).parent / "format1"
    record = safetensors.torch.load_file(folder / f"{name}.expected.safetensors")
    x, expected = record.pop("x"), record.pop("scores")
    module = MODULES[name]()
    module.load_state_dict({key.removeprefix("state."): value for key, value in record.items()})
    close(scores(module, x), expected, 1e-5)
    if hasattr(module, "save"):
        loaded = load(folder / f"{name}.safetensors")
        close(loaded(x), expected, 1e-5)
        assert loaded.report.converged.all()
        assert (loaded.reg_covar, loaded.missing) == (module.reg_covar, module.missing)


@pytest.mark.parametrize("method", METHODS)
def test_a_run_that_format_1_checkpointed_goes_on(method):
    path = Path(__file__).parent / "format1" / f"{method}.ckpt"
    stopped = MixtureModule.load_from_checkpoint(path).model
    resumed = train(method, epochs=6, checkpoint=path).lightning_module.model
    expected = safetensors.torch.load_file(path.with_suffix(".expected.safetensors"))
    close(stopped.means, expected["stopped"])
    close(resumed.report.history[:3], expected["history"][:3])
    close(resumed.means, expected["resumed"], 1e-6)
