"""What all candidates share: the data, read once, the options, and how they are scored."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import torch

from torchgmm._fit.report import FitWarning, warn
from torchgmm._inputs.frames import Arguments
from torchgmm._inputs.groups import group_codes
from torchgmm._inputs.loaders import first_batch, is_loader, unpack
from torchgmm._inputs.observations import Observations
from torchgmm._math import criteria
from torchgmm._methods.method import Method
from torchgmm._methods.registry import as_method
from torchgmm._modules import fitting, scoring
from torchgmm._modules.gaussian_mixture import model_for
from torchgmm._modules.model import MixtureModel
from torchgmm._modules.naming import names_for
from torchgmm._vocabulary import Vocabulary
from torchgmm.families._family import Family

Row = dict[str, Any]
_BESIDE = "sample_weight", "labels", "groups"


@dataclass(frozen=True)
class Selection:
    """What `select` found.

    Attributes:
        best: The fitted model that won. With `groups`, a batch of each group's winner, padded with
            components of weight 0, and with full covariances if their types differ.
        table: A dict for each candidate, the best first: `n_components`, `covariance_type`,
            `log_likelihood` (mean per row), `bic`, `aic`, `icl`, `converged`, `degenerate`, and
            `heldout` if that was the criterion. With `groups`, those of one `group` after another.
        criterion: The column that decided.
    """

    best: MixtureModel
    table: list[Row]
    criterion: str


def winners(table: list[Row]) -> list[Row]:
    """The first row of each group."""
    return list({row["group"]: row for row in reversed(table)}.values())


@dataclass(frozen=True)
class Contest:
    """The data is a `table` of codes, or else a `loader`."""

    table: Observations | None
    loader: Any
    names: Vocabulary
    criterion: str
    model_options: dict[str, Any]
    fit_options: dict[str, Any]

    @staticmethod
    def of(
        largest: MixtureModel,
        x: Any,
        criterion: str,
        model_options: dict[str, Any],
        fit_options: dict[str, Any],
    ) -> "Contest":
        options = dict(fit_options)
        names, beside = options.pop("names", None), [options.pop(key, None) for key in _BESIDE]
        loader = x if is_loader(x) else None
        given = Arguments(x, *beside)
        if loader is not None:
            given = Arguments(*unpack(first_batch(loader, *beside)))
        read = names and names.with_group_codes()
        names = names or names_for(largest, given, goes_on=False, loader=loader)
        if isinstance(given.labels, str) and not names.classes:  # whose numbers suit only some K
            names = replace(names, classes=given.classes(0) or None)
        table = given.read(read or names, None) if loader is None else None
        contest = Contest(table, loader, names, criterion, model_options, options)
        contest._refuse_what_has_no_answer()
        return contest

    def _refuse_what_has_no_answer(self) -> None:
        table, criterion = self.table, self.criterion
        if self.method._loss == "l2e":
            raise ValueError(
                "select compares likelihoods, which outliers rule, so it cannot judge L2E fits. "
                "Fit L2E with ample components, drop the rows of lowest log_prob, and select on "
                "the rest."
            )
        if self.model_options.get("batch_shape") or (table is not None and table.batch_shape()):
            raise ValueError(
                "select chooses one model for one data set, or for each of its groups. For a "
                "batch, put its rows in one table and give groups."
            )
        if table is None and criterion == "heldout":
            raise ValueError('criterion="heldout" needs the data in memory. Use "bic" on a loader.')
        if table is None or table.weight is None or criterion == "heldout":
            return
        if table.weight.sum() < (n_rows := int((table.weight > 0).sum())) / 10:
            raise ValueError(
                f"{criterion} takes the sum of the weights as the number of rows, but {n_rows} "
                f"rows weigh {float(table.weight.sum()):.3g}. Scale the weights to a mean of 1."
            )

    def possible_sizes(self) -> tuple[float, float]:
        """The bounds that labels and rows put on K."""
        table, n_classes = self.table, len(self.names.classes or [None])
        if table is None:
            return n_classes, math.inf
        counts = slice(None) if table.weight is None else table.weight > 0
        most = len(table.x[:, 0][counts])
        if table.groups is not None and most:
            most = int(group_codes(table, None)[0][counts].bincount().max())
        if table.labels is None or not most or self.names.classes:
            return n_classes, most
        labels = table.labels[counts].unique()
        if labels[0] >= 0 and len(labels) <= labels[-1]:
            warn(
                f"labels are component numbers, and skip some below {int(labels[-1])}, which every "
                "candidate will have at weight 0. Number the classes from 0."
            )
        return int(labels[-1]) + 1, most

    def new(self, family: Family, size: int, **options: Any) -> MixtureModel:
        return model_for(family, size, **self.model_options | options)

    @property
    def method(self) -> Method:
        return as_method(self.fit_options.get("method", "em"))

    @property
    def arguments(self) -> dict[str, Any]:
        """Of a candidate's fit."""
        options = self.fit_options | {"names": self.names, "progress": False}
        if (table := self.table) is None:
            return options | {"x": self.loader}
        beside = zip(_BESIDE, (table.weight, table.labels, table.groups), strict=True)
        return options | dict(beside, x=table.x)

    def fit(self, model: MixtureModel, **start: Any) -> list[warnings.WarningMessage]:
        """Returns its warnings, since only a winner's concern the user."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", FitWarning)
            fitting.fit(model, **self.arguments | start)
        return caught

    def rows(self, model: MixtureModel) -> list[Row]:
        """Of the table: one, or one for each group."""
        if self.table is None:
            found = scoring.tally(model, scoring.tables(model, self.loader))
        else:
            found = scoring.tally(model, [self.table.to(*model._placement(self.table.x))])
        assert model.report is not None
        n_parameters = torch.as_tensor(model._n_parameters()).cpu()
        bic = criteria.bic(found.log_likelihood, n_parameters, found.total)
        scores = {
            "log_likelihood": found.log_likelihood / found.total,
            "bic": bic,
            "aic": criteria.aic(found.log_likelihood, n_parameters),
            "icl": bic + 2 * found.entropy,
            "converged": model.report.converged,
            "degenerate": model.report.degenerate,
        }
        kind = model.family.config().get("covariance_type")
        candidate = {"n_components": model.n_components, "covariance_type": kind}
        each = zip(*(values.flatten().tolist() for values in scores.values()), strict=True)
        return [candidate | dict(zip(scores, values, strict=True)) for values in each]

    def rank(self, row: Row, slack: float = 0) -> tuple[bool, float]:
        """The lower, the better."""
        sign = -1 if self.criterion == "heldout" else 1
        return row["degenerate"], sign * row[self.criterion] + slack
