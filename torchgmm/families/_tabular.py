"""What a family may know of a table's columns: their names, and the levels of categories."""

from torch import Tensor

from torchgmm._tree import Tensors
from torchgmm.families._family import Family
from torchgmm.families._noisy import Noisy, without_noise
from torchgmm.families._summary import ColumnSummary


class Tabular:
    """The defaults are those of unnamed columns of numbers."""

    most_levels: float = 0  # of a column of categories that it can model

    @property
    def named_columns(self) -> list[str] | None:
        """The names of those that it asks for, if it does."""
        return None

    @property
    def awaits_levels(self) -> bool:
        """Whether it needs data to know the shape of its parameters."""
        return False

    def with_columns(self, columns: list[str], levels: dict[str, list[str]]) -> Family | None:
        """The family for these columns in this order, or None if that is this one."""
        return None

    def level_limits(self, n_features: int) -> list[float]:
        """The most levels that each column may have."""
        return [self.most_levels] * n_features

    def level_probabilities(self, components: Tensors) -> dict[int, Tensor]:
        """For each column of categories, by its place: `(*B, K, levels)`."""
        return {}

    def grows(self, name: str) -> bool:
        """Whether the levels decide the length of the last axis of this tensor."""
        return False

    def extra_width(self, summary: ColumnSummary) -> int:
        """The numbers that the levels of such data add to a component's `width`."""
        return 0


_NUMBERS = Tabular()


def tabular(family: Family) -> Tabular:
    family = without_noise(family)
    return family if isinstance(family, Tabular) else _NUMBERS


def for_columns(family: Family, columns: list[str], levels: dict[str, list[str]]) -> Family:
    """The family for these columns, in this order, of which some have `levels`."""
    if (found := tabular(family).with_columns(columns, levels)) is None:
        return family
    return Noisy(found) if isinstance(family, Noisy) else found


def limits_for(family: Family, columns: list[str], levels: dict[str, list[str]]) -> list[float]:
    """The most levels that each of these columns may have."""
    return tabular(for_columns(family, columns, levels)).level_limits(len(columns))
