"""Settings as the plain values that YAML and checkpoints hold."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

from torchgmm._formats import families
from torchgmm.families._family import Family


def plain(value: Any) -> Any:
    """Arrays as lists, and priors and families as dicts."""
    if isinstance(value, Family):
        value = families.describe(value)
    if dataclasses.is_dataclass(type(value)):
        value = vars(value)
    if isinstance(value, Mapping):
        return {plain(name): plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def finite(value: Any) -> Any:
    """JSON has no infinity and no NaN."""
    if isinstance(value, dict):
        return {name: finite(item) for name, item in value.items()}
    if isinstance(value, list):
        return [finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
