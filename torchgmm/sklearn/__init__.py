"""scikit-learn's mixtures, with torchgmm's passes over the data."""

try:
    from sklearn.utils.validation import validate_data as _  # noqa: F401
except ImportError as error:
    raise ImportError(
        "torchgmm.sklearn needs scikit-learn 1.6 or later. Run: pip install -U scikit-learn"
    ) from error

from torchgmm.sklearn._bayesian import BayesianGaussianMixture
from torchgmm.sklearn._gaussian import GaussianMixture

__all__ = ["BayesianGaussianMixture", "GaussianMixture"]
