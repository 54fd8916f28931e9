"""The methods that go by a name."""

from torchgmm._checks import one_of
from torchgmm._methods.em import EM
from torchgmm._methods.gradient import Gradient
from torchgmm._methods.l2e import L2E
from torchgmm._methods.method import Method
from torchgmm._methods.monotone import Monotone
from torchgmm._methods.variational import Variational

METHODS: dict[str, type[Method]] = {kind._name: kind for kind in (EM, L2E, Gradient, Variational)}


def as_method(method: str | Method) -> Method:
    return method if isinstance(method, Method) else METHODS[one_of("method", method, METHODS)]()


def for_search(method: Method) -> Method:
    """What ranks the starts of `method`."""
    return method if isinstance(method, Monotone) else EM()
