"""What all candidates share: the data, read once, the options, and how they are scored."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

from torchgmm._fit.report import Warn, warn
from torchgmm._fit.settings import PER_ROW, given
from torchgmm._inputs.frames import Arguments
from torchgmm._inputs.groups import group_codes
from torchgmm._inputs.loaders import first_batch, is_loader, unpack
from torchgmm._inputs.observations import Observations
from torchgmm._math import criteria
from torchgmm._methods.method import Method
from torchgmm._methods.registry import as_method
from torchgmm._modules import fitting, scoring
from torchgmm._modules.model import MixtureModel
from torchgmm._modules.naming import names_for
from torchgmm._modules.snapshot import Snapshot
from torchgmm._modules.spec import Spec
from torchgmm._vocabulary import Vocabulary
from torchgmm.families._family import Family
from torchgmm.families._noisy import Noisy, without_noise

Row = dict[str, Any]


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
class Comparison:
    """The data is a `table` of codes, or else a `loader`. `warn` hears of the winner's fit."""

    table: Observations | None
    loader: Any
    names: Vocabulary
    criterion: str
    spec: Spec  # of the largest candidate of the first family
    fit_options: dict[str, Any]
    warn: Warn

    @staticmethod
    def of(largest: Spec, x: Any, criterion: str, fit_options: dict[str, Any]) -> "Comparison":
        options = dict(fit_options)
        names, beside = options.pop("names", None), [options.pop(key, None) for key in PER_ROW]
        loader, tell = x if is_loader(x) else None, options.pop("warn", warn)
        arguments = Arguments(x, *beside)
        if loader is not None:
            arguments = Arguments(**unpack(first_batch(loader, *beside)))
        options["given"] = given(*beside) | options.get("given", {})
        read = names and names.with_group_codes()
        names = names or names_for(largest, arguments, goes_on=False, loader=loader)
        # Numbers would suit only some K as components.
        if isinstance(arguments.labels, str) and not names.classes:
            names = replace(names, classes=arguments.classes(0) or None)
        table = arguments.read(read or names, None) if loader is None else None
        comparison = Comparison(table, loader, names, criterion, largest, options, tell)
        comparison._refuse_what_has_no_answer()
        if largest.family.structures():
            comparison._warn_about_large_counts()
        return comparison

    def _refuse_what_has_no_answer(self) -> None:
        table, criterion = self.table, self.criterion
        if self.method._loss == "l2e":
            raise ValueError(
                "select compares likelihoods, which outliers rule, so it cannot judge L2E fits. "
                "Fit L2E with ample components, drop the rows of lowest log_prob, and select on "
                "the rest."
            )
        if self.spec.batch_shape or (table is not None and table.batch_shape()):
            raise ValueError(
                "select chooses one model for one data set, or for each of its groups. For a "
                "batch, put its rows in one table and give groups."
            )
        if table is None and criterion == "heldout":
            raise ValueError('criterion="heldout" needs the data in memory. Use "bic" on a loader.')

    def _warn_about_large_counts(self) -> None:
        """A survey's weights are often rounded, and only the user can tell them from counts."""
        if self.table is None or self.table.weight is None:
            return
        sums, n_rows = criteria.WeightSums.of(self.table.weight), (self.table.weight > 0).sum()
        if sums.whole and n_rows >= 100 and sums.total >= 20 * n_rows:
            warn(
                f"The weights are whole, so {self.criterion} takes them for counts of "
                f"{float(sums.total):,.0f} rows. If they are a survey's, divide them by their "
                "mean, or it will choose far too many components."
            )

    def possible_sizes(self) -> tuple[int, float]:
        """The bounds that labels and rows put on K."""
        table, most = self.table, math.inf
        if table is not None:
            counts = slice(None) if table.weight is None else table.weight > 0
            most = len(table.x[:, 0][counts])
            if table.groups is not None and most:
                most = int(group_codes(table, None)[0][counts].bincount().max())
        if not (labels := self._labels()):
            return 1, most
        n_classes = max(len(self.names.classes or ()), int(max(labels)) + 1, 1)
        return n_classes, most if -1 in labels else n_classes

    def _labels(self) -> set[float]:
        """Those of the rows that count. A loader's cost a pass, if its first batch has any."""
        tables: Iterable[Observations | None] = [self.table]
        if self.table is None and unpack(first_batch(self.loader)).get("labels") is not None:
            tables = (Arguments(**unpack(batch)).read(self.names, None) for batch in self.loader)
        found: set[float] = set()
        for table in tables:
            if table is None or table.labels is None:
                found.add(-1)
            else:
                counts = slice(None) if table.weight is None else table.weight > 0
                found.update(table.labels[counts].nan_to_num(-1, -1, -1).unique().tolist())
        return found

    def candidate(self, family: Family, size: int) -> Spec:
        family = Noisy(family) if isinstance(self.spec.family, Noisy) else family
        return replace(self.spec, family=family, n_components=size)

    @property
    def method(self) -> Method:
        return as_method(self.fit_options.get("method", "em"))

    @property
    def arguments(self) -> dict[str, Any]:
        """Of a candidate's fit."""
        options = self.fit_options | {"names": self.names, "progress": False}
        if (table := self.table) is None:
            return options | {"x": self.loader}
        return options | table.arguments

    def fit(self, spec: Spec, start: Snapshot | None = None) -> tuple[Snapshot, list[str]]:
        """Also returns its findings, since only a winner's concern the user."""
        findings: list[str] = []
        options = self.arguments if start is None else self.arguments | {"warm_start": True}
        return fitting.fit(spec, start, warn=findings.append, **options)[0], findings

    def rows(self, model: Snapshot) -> list[Row]:
        """Of the table: one, or one for each group."""
        if self.table is None:
            found = scoring.row_sums(model, scoring.tables(model.spec, self.loader))
        else:
            found = scoring.row_sums(model, [self.table.to(*model.spec.placement(self.table.x))])
        assert model.report is not None
        n_parameters = model.n_parameters.cpu()
        score, n_rows = found.log_likelihood / found.total, found.weights.n_rows
        bic = criteria.bic(score, n_parameters, n_rows)
        scores = {
            "log_likelihood": score,
            "bic": bic,
            "aic": criteria.aic(score, n_parameters, n_rows),
            "icl": bic + 2 * n_rows * found.entropy / found.total,
            "converged": model.report.converged,
            "degenerate": model.report.degenerate,
        }
        kind = getattr(without_noise(model.spec.family), "covariance_type", None)
        candidate = {"n_components": model.spec.n_components, "covariance_type": kind}
        each = zip(*(values.flatten().tolist() for values in scores.values()), strict=True)
        return [candidate | dict(zip(scores, values, strict=True)) for values in each]

    def rank(self, row: Row) -> tuple[bool, float]:
        """The lower, the better."""
        sign = -1 if self.criterion == "heldout" else 1
        return row["degenerate"], sign * row[self.criterion]
