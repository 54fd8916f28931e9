"""The names under which things are stored. Add to them, and never change one that is released.

The code's own names are free to differ. Not listed here are the names that are public anyway
(those of methods, settings and a report's fields), the keys of state dicts, and the fields of a
table's `Schema`. `tests/compatibility` pins them all.
"""

from dataclasses import dataclass

from torchgmm import families
from torchgmm._distribution.parameters import Parameters
from torchgmm._methods.gradient import GradientState
from torchgmm._methods.l2e.lbfgs import Memory
from torchgmm._methods.l2e.method import Base, L2EState
from torchgmm._methods.method import State
from torchgmm._methods.momentum import Momentum
from torchgmm._methods.monotone import EMState
from torchgmm._methods.stopping import Trend
from torchgmm.families._family import Family
from torchgmm.families._gaussian.default_prior import DefaultPrior
from torchgmm.families._gaussian.estimator import GaussianEstimator
from torchgmm.families._gaussian.floor import Floor
from torchgmm.families._gaussian.shrinkage import Shrinkage
from torchgmm.families._gaussian.wishart import Wishart
from torchgmm.families._hurdle import HurdleEstimator
from torchgmm.families._log_normal import LogEstimator
from torchgmm.families._matching import MatchingEstimator
from torchgmm.families._negative_binomial import CountEstimator
from torchgmm.families._noisy import NoiseEstimator
from torchgmm.families._precision import PrecisionEstimator
from torchgmm.families._product import ProductEstimator
from torchgmm.families._wrapper import WrapperEstimator

# `migrations.py` has the steps from each format to the next.
FORMAT = 3
KEY = "torchgmm"  # of the library's entry in a model file or a checkpoint
RUN_KEY = "torchgmm.run"  # of the command's entry in a model file
LIMITS_KEY = "torchgmm.limits"  # of the command's entry in a checkpoint

# In YAML, a family goes by this name in snake case.
FAMILIES: dict[str, type[Family]] = {
    "Gaussian": families.Gaussian,
    "Bernoulli": families.Bernoulli,
    "Categorical": families.Categorical,
    "Poisson": families.Poisson,
    "Product": families.Product,
    "StudentT": families.StudentT,
    "NegativeBinomial": families.NegativeBinomial,
    "LogNormal": families.LogNormal,
    "Gamma": families.Gamma,
    "Beta": families.Beta,
    "Hurdle": families.Hurdle,
    "LowRank": families.LowRank,
}


@dataclass(frozen=True)
class Added:
    """A name that the checkpoints of an earlier release lack.

    A run resumed from one has the field filled with `otherwise`.
    """

    name: str
    otherwise: float


# The tensors of components that an earlier release's checkpoints lack.
ADDED_COMPONENTS = {"noise_shear": Added("noise_shear", otherwise=0)}

# Of each field that holds tensors in a checkpoint. Where it holds several, this is their prefix.
FIELDS: dict[type, dict[str, str | Added]] = {
    Parameters: {"logits": "logits", "components": "components."},
    # The state of a run
    State: {
        "parameters": "parameters.",
        "objective": "objective",
        "converged": "converged",
        "halted": "halted",
        "floored": "floored",
    },
    EMState: {"trend": "", "momentum": Added("momentum.", otherwise=0)},  # so not `enabled`
    Momentum: {"result": "result.", "t": "t", "enabled": "enabled"},
    Trend: {"change": "change", "streak": "calm"},
    GradientState: {
        "velocity": "velocity.",
        "energy": "energy.",
        "updates": "updates",
        "seen": "seen",
        "cuts": "cuts",
        "this_pass": "this_pass",
        "window": "window",
        "last_window": "last_window",
    },
    L2EState: {
        "start": "start.",
        "smoothing": "smoothing",
        "blur": "kernel",
        "log_unit": "log_unit",
        "base": "base.",
        "length": "length",
        "trial": "trial.",
    },
    Base: {
        "point": "point.",
        "weights": "weights",
        "value": "value",
        "gradient": "gradient",
        "direction": "direction",
        "memory": "memory.",
        "thin": "thin",
    },
    Memory: {"steps": "steps", "changes": "changes"},
    # Its estimator
    GaussianEstimator: {"floor": "", "prior": "prior_", "shrinkage": "shrinkage_"},
    Shrinkage: {"row": "row"},
    Floor: {
        "eps": "eps",
        "least": "least",
        "ridge": "ridge",
        "redundant": "redundant",
        "negligible": "slight",
        "variance": Added("atoms.grain", otherwise=0),
        "has_point_mass": Added("has_point_mass", otherwise=0),
    },
    Wishart: {"mean": "mean", "precision": "precision", "scale": "scale", "rows": "rows"},
    DefaultPrior: {"covariance": "covariance", "rows": "rows"},
    MatchingEstimator: {
        "prior_mean": "prior_mean",
        "prior_precision": "prior_precision",
        "narrowest": "narrowest",
    },
    CountEstimator: {"prior_mean": "prior_mean", "prior_precision": "prior_precision"},
    PrecisionEstimator: {
        "least": "least",
        "has_point_mass": "has_point_mass",
        "usual": "prior_usual",
        "rows": "prior_rows",
    },
    WrapperEstimator: {"inner": ""},
    LogEstimator: {"rounding": "rounding"},
    HurdleEstimator: {"zeros": "zero_", "row": "row"},
    NoiseEstimator: {
        "low": "noise_low",
        "high": "noise_high",
        "shear": Added("noise_shear", otherwise=0),
    },
    ProductEstimator: {"parts": "part"},
}
