"""The modules whose stored forms every release must open.

`python -m tests.compatibility.stored` writes those of the present format that are not there yet.
"""

from pathlib import Path

import safetensors.torch
import torch
from pytorch_lightning import Trainer
from torch.utils.data import DataLoader

from tests.support import METHODS, TYPES, blobs, quietly
from torchgmm import EMLayer, GaussianMixture, MixtureDensityHead, MixtureModel
from torchgmm._modules.saving import FORMAT
from torchgmm.families import Bernoulli, Categorical, Gaussian, Poisson, Product
from torchgmm.lightning import MixtureModule

FAMILY = Product(
    [(Gaussian("tied"), [0, 1]), (Poisson(), [2]), (Bernoulli(), [3]), (Categorical(), [4])]
)
MODULES = {
    **{kind: lambda kind=kind: GaussianMixture(2, covariance_type=kind) for kind in TYPES},
    "l2e_batch": lambda: GaussianMixture(2, batch_shape=2, weight_mode="projected", reg_covar=1e-3),
    "product": lambda: MixtureModel(FAMILY, 2, missing="marginalize", dtype=torch.float64),
    **{
        f"head_{kind}": lambda kind=kind: MixtureDensityHead(5, 3, 2, covariance_type=kind)
        for kind in TYPES
    },
    "layer": lambda: EMLayer(2, 5, n_iter=1),
}


def scores(module, x):
    if isinstance(module, MixtureDensityHead):
        return module.log_prob(x, x[:, :3])
    return module(x).log_prob_rows(x) if isinstance(module, EMLayer) else module(x)


def write(name, folder):
    torch.manual_seed(0)
    x, labels = blobs(200, d=2, k=2, dtype=torch.float32)
    counts = [
        torch.poisson(3.0 + 5 * labels),
        torch.bernoulli(0.2 + 0.5 * labels),
        torch.randint(3, (200,)),
    ]
    x, module = torch.cat([x + 5, torch.stack(counts, -1)], -1), MODULES[name]()
    if isinstance(module, MixtureModel):
        module.fit(x, "l2e" if "l2e" in name else "em", seed=0)
    elif isinstance(module, MixtureDensityHead):
        module.init_from(x[:, :3])
    with torch.no_grad():
        for parameter in module.parameters():  # so that no stored number is a 0 that hides a change
            parameter += 0.02 * torch.rand_like(parameter)
        if isinstance(module, MixtureModel):
            module.project_().save(folder / f"{name}.safetensors")
        record = {f"state.{key}": value for key, value in module.state_dict().items()}
        record |= {"x": x[:24].clone(), "scores": scores(module, x[:24]).contiguous()}
    safetensors.torch.save_file(record, folder / f"{name}.expected.safetensors")


def train(method, epochs, checkpoint=None):
    steps = torch.arange(120).double()
    x = torch.stack([steps.sin() + 2 * (steps % 2), (2.3 * steps).cos()], -1)
    trainer = Trainer(max_epochs=epochs, accelerator="cpu", barebones=True)
    with quietly():
        module = MixtureModule(2, method, tol=0.0, n_init=1, seed=0)
        trainer.fit(module, DataLoader([x], batch_size=None), ckpt_path=checkpoint)
    return trainer


def write_checkpoint(method, folder):
    trainer = train(method, epochs=3)
    trainer.save_checkpoint(folder / f"{method}.ckpt")
    stopped, unbroken = trainer.lightning_module.model, train(method, 6).lightning_module.model
    record = {
        "stopped": stopped.means,
        "resumed": unbroken.means,
        "history": unbroken.report.history,
    }
    record = {key: value.detach().contiguous() for key, value in record.items()}
    safetensors.torch.save_file(record, folder / f"{method}.expected.safetensors")


if __name__ == "__main__":
    folder = Path(__file__).parent / f"format{FORMAT}"
    folder.mkdir(exist_ok=True)
    for name in [*MODULES, *METHODS]:
        if not (folder / f"{name}.expected.safetensors").exists():
            (write if name in MODULES else write_checkpoint)(name, folder)
