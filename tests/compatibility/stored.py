"""What every release must open: model files, state dicts, checkpoints, run folders and pickles.

`python -m tests.compatibility.stored` writes those of the present format that are not there yet.
"""

import contextlib
from pathlib import Path

import safetensors.torch
import torch
from pytorch_lightning import Trainer
from torch.utils.data import DataLoader

from tests.families.test_families import Gamma
from tests.lightning.support import PENGUINS
from tests.support import METHODS, TYPES, blobs, quietly, r_frame
from torchgmm import (
    EM,
    L2E,
    EMLayer,
    GaussianMixture,
    MixtureDensityHead,
    MixtureModel,
    Prior,
    families,
    select,
)
from torchgmm._cli import main
from torchgmm._formats.names import FORMAT
from torchgmm.families import (
    Bernoulli,
    Categorical,
    Gaussian,
    NegativeBinomial,
    Poisson,
    Product,
    StudentT,
)
from torchgmm.lightning import DensityRegressor, MixtureModule

FAMILY = Product(
    [(Gaussian("tied"), [0, 1]), (Poisson(), [2]), (Bernoulli(), [3]), (Categorical(), [4])]
)
OTHERS = Product([(StudentT("diag", dof=4), [0, 1]), (NegativeBinomial(), [2, 3, 4])])
AMOUNTS = Product(
    [
        (Gaussian(), [0, 1]),
        (families.Hurdle(families.LogNormal()), [2]),
        (families.Hurdle(families.Gamma()), [3, 4]),
    ]
)
CODES = "EII", "EEI", "VEI", "EVI", "VEE", "EVE", "VVE", "EEV", "VEV", "EVV"
MODULES = {
    **{kind: lambda kind=kind: GaussianMixture(2, covariance_type=kind) for kind in TYPES},
    "l2e_batch": lambda: GaussianMixture(2, batch_shape=2, weight_mode="projected", reg_covar=1e-3),
    "product": lambda: MixtureModel(FAMILY, 2, missing="marginalize", dtype=torch.float64),
    **{
        f"head_{kind}": lambda kind=kind: MixtureDensityHead(5, 3, 2, covariance_type=kind)
        for kind in TYPES
    },
    "layer": lambda: EMLayer(2, 5, n_iter=1),
    # From format 2 on
    **{code: lambda code=code: GaussianMixture(2, covariance_type=code) for code in CODES},
    "student": lambda: MixtureModel(StudentT(), 2),
    "noise": lambda: MixtureModel(OTHERS, 2, noise=True),
    "head_whitened": lambda: MixtureDensityHead(5, 3, 2, covariance_type="diag", whiten=True),
    **{
        f"head_{type(kind).__name__}": lambda kind=kind: MixtureDensityHead(5, 3, 2, family=kind)
        for kind in (StudentT(), Poisson(), NegativeBinomial(), Bernoulli(), Categorical(3))
    },
    "layer_implicit": lambda: EMLayer(2, 5, n_iter=1, gradient="implicit"),
    # From format 3 on
    "amounts": lambda: MixtureModel(AMOUNTS, 2),
    "low_rank": lambda: GaussianMixture(2, covariance_type="lowrank", rank=2),
    "head_low_rank": lambda: MixtureDensityHead(5, 3, 2, covariance_type="lowrank", rank=1),
    "head_amounts": lambda: MixtureDensityHead(5, 3, 2, family=families.Hurdle(families.Gamma())),
}

_steps = torch.arange(120).double()
WAVES = torch.stack([_steps.sin() + 2 * (_steps % 2), (2.3 * _steps).cos()], -1)
MIXED = torch.cat([WAVES, torch.stack([_steps % 7, _steps % 5 > 2, _steps % 3], -1)], -1)
# The settings of each `MixtureModule` that is checkpointed, and its rows.
CHECKPOINTS = {
    **{method: ({"method": method}, WAVES) for method in METHODS},
    "em_prior": ({"method": EM(Prior(concentration=2.0, mean=[1, 0])), "reg_covar": 1e-3}, WAVES),
    "em_product": ({"family": FAMILY, "prior": "auto"}, MIXED),
    "gradient_product": ({"family": FAMILY, "method": "gradient", "lr": 0.05}, MIXED),
    "em_own_family": ({"family": Gamma()}, WAVES + 2),
    # From format 2 on
    "em_momentum": ({"accelerate": True}, WAVES),
    "em_shrinkage": ({"shrinkage": "auto"}, WAVES),
    "em_structure": ({"covariance_type": "VEV"}, WAVES),
    "em_student": ({"family": "student_t"}, WAVES),
    "em_noise": ({"family": OTHERS, "noise": True}, MIXED),
    "variational": ({"method": "variational"}, WAVES),
    "dirichlet": ({"method": "variational", "process": "dirichlet", "concentration": 2}, WAVES),
    # From format 3 on
    "em_amounts": ({"family": AMOUNTS}, MIXED),
    "em_low_rank": ({"covariance_type": "lowrank", "rank": 1}, MIXED),
    "em_few_rows": ({}, WAVES[:20]),
    "em_rounded": ({"covariance_type": "tied"}, WAVES.round()),
    "em_slanted_noise": ({"noise": True}, WAVES @ torch.tensor([[1, 1], [0, 0.1]]).double()),
}
# The flags of each run of the command.
RUNS = {
    "run_mixture": [
        *("--model.n_components", "2", "--model.tol", "0", "--model.n_init", "1"),
        *("--model.family", "{gaussian: [bill_length_mm, body_mass_g], categorical: [island]}"),
        *("--model.missing", "marginalize"),
    ],
    "run_head": [
        *("--model", "DensityRegressor", "--model.n_components", "2", "--model.hidden", "[4]"),
        *("--data.columns", "[bill_length_mm]", "--data.categorical", "[island]"),
        *("--data.target", "body_mass_g", "--data.val_fraction", "0.2"),
    ],
    # From format 2 on
    "run_groups": [
        *("--model.n_components", "auto", "--model.max_components", "2"),
        *("--data.columns", "[bill_length_mm, body_mass_g]", "--data.groups", "island"),
        *("--data.id", "year", "--data.na_values", "[-99]", "--data.bad_cells", "missing"),
    ],
    # From format 3 on
    "run_gamma": [
        *("--model", "DensityRegressor", "--model.n_components", "2", "--model.hidden", "[4]"),
        *("--data.columns", "[bill_length_mm, island]", "--data.target", "body_mass_g"),
        *("--model.family", "gamma"),
    ],
}
NEW_ROWS = "island,body_mass_g,bill_length_mm\nDream,3900,41.5\nBiscoe,5200,48\n"


def targets(head, x):
    if head.family.has_atoms:
        return x[:, 2:]
    return x[:, 3:4].expand(-1, 3) if head.family.discrete_columns(1)[0] else x[:, :3]


def scores(module, x):
    if isinstance(module, MixtureDensityHead):
        return module.log_prob(x, targets(module, x))
    return module(x).log_prob_rows(x) if isinstance(module, EMLayer) else module(x)


def _record(path, **tensors):
    tensors = {key: value.detach().contiguous() for key, value in tensors.items()}
    safetensors.torch.save_file(tensors, path.with_suffix(".expected.safetensors"))


def _trained(name):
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
        module.init_from(targets(module, x))
    with torch.no_grad():
        for parameter in module.parameters():  # so that no stored number is a 0 that hides a change
            parameter += 0.02 * torch.rand_like(parameter)
    return module.project_() if isinstance(module, MixtureModel) else module, x[:24].clone()


def write_module(path):
    module, x = _trained(path.name)
    if isinstance(module, MixtureModel):
        module.save(path.with_suffix(".safetensors"))
    state = {f"state.{key}": value for key, value in module.state_dict().items()}
    _record(path, **state, x=x, scores=scores(module, x))


def fit_under_trainer(module, batch, epochs, checkpoint=None):
    trainer = Trainer(max_epochs=epochs, accelerator="cpu", barebones=True)
    with quietly():
        trainer.fit(module, DataLoader([batch], batch_size=None), ckpt_path=checkpoint)
    return trainer


def train(name, epochs, checkpoint=None):
    settings, x = CHECKPOINTS[name]
    module = MixtureModule(2, **settings, tol=0.0, n_init=1, seed=0)
    return fit_under_trainer(module, x, epochs, checkpoint)


def write_checkpoint(path):
    trainer = train(path.name, epochs=3)
    trainer.save_checkpoint(path.with_suffix(".ckpt"))
    stopped, unbroken = trainer.lightning_module.model, train(path.name, 6).lightning_module.model
    _record(path, stopped=stopped.means, resumed=unbroken.means, history=unbroken.report.history)


def train_regressor(epochs, checkpoint=None):
    torch.manual_seed(0 if checkpoint is None else 1)
    module = DensityRegressor(2, hidden=[4], lr=0.05)
    return fit_under_trainer(module, (MIXED[:, 2:], WAVES), epochs, checkpoint)


def regressor_scores(module):
    return module(MIXED[:, 2:]).log_prob(WAVES)


def write_regressor(path):
    trainer = train_regressor(epochs=3)
    trainer.save_checkpoint(path.with_suffix(".ckpt"))
    stopped, unbroken = trainer.lightning_module, train_regressor(6).lightning_module
    _record(path, stopped=regressor_scores(stopped), resumed=regressor_scores(unbroken))


def predictions(run):
    """Of the command, for two rows. Writes in the working directory."""
    Path("new.csv").write_text(NEW_ROWS)
    assert main(["predict", "--model", str(run), "--data.path", "new.csv", "--out", "new.tsv"]) == 0
    names, *rows = (line.split("\t") for line in Path("new.tsv").read_text().splitlines())
    Path("new.csv").unlink()
    Path("new.tsv").unlink()
    columns = {name: cells for name, *cells in zip(names, *rows, strict=True) if name != "island"}
    return {k: torch.tensor([*map(float, v)], dtype=torch.float64) for k, v in columns.items()}


def write_run(path):
    """The folder as the command leaves it after 3 of 6 epochs, less what is to look at."""
    with contextlib.chdir(path.parent), quietly():
        flags = ["fit", *RUNS[path.name], "--data.path", PENGUINS, "--out", path.name]
        assert main([*flags, "--trainer.max_epochs", "6"]) == 0
        resumed = predictions(path)["log_density"]
        assert main([*flags, "--trainer.max_epochs", "3", "--overwrite"]) == 0
        _record(path, resumed=resumed, **predictions(path))
    for picture in [*path.glob("*.png"), path / "report.html"]:
        picture.unlink()


def named_scores(model):
    return model.log_prob(r_frame("palmerpenguins", "penguins")[::20], groups="year")


def write_named(path):
    family = Product([(Gaussian(), "body_mass_g"), (Categorical(), ["sex", "island"])])
    model = MixtureModel(family, 3, missing="marginalize")
    model.fit(r_frame("palmerpenguins", "penguins"), labels="species", groups="year")
    model.save(path.with_suffix(".safetensors"))
    torch.save(model, path.with_suffix(".pt"))
    _record(path, scores=named_scores(model))


def write_pickle(path):
    objects = {name: _trained(name)[0] for name in MODULES}
    x = _trained("full")[1]
    expected = {name: scores(module, x) for name, module in objects.items()}
    torch.manual_seed(0)
    objects |= {
        "online": GaussianMixture(2).partial_fit(WAVES[:30]),  # which still holds its first rows
        "distribution": objects["tied"].distribution(),
        "selection": select(WAVES, [1, 2], "diag", seed=0),
        "methods": [EM(Prior(dof=5)), L2E(trim=0.1)],
        "lightning": train("em_prior", epochs=3).lightning_module,
        "regressor": train_regressor(epochs=3).lightning_module,
    }
    torch.save(objects, path.with_suffix(".pt"))
    _record(path, **expected, x=x)


WRITERS = {
    **dict.fromkeys(MODULES, write_module),
    **dict.fromkeys(CHECKPOINTS, write_checkpoint),
    **dict.fromkeys(RUNS, write_run),
    "regressor": write_regressor,
    "pickled": write_pickle,
    "named": write_named,
}

if __name__ == "__main__":
    folder = Path(__file__).resolve().parent / f"format{FORMAT}"
    folder.mkdir(exist_ok=True)
    for name, write in WRITERS.items():
        if not (folder / f"{name}.expected.safetensors").exists():
            write(folder / name)
