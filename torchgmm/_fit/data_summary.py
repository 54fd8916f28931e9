"""The pass before a fit: the range of each column, and a sample of rows for the starts."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchgmm import _tree
from torchgmm._devices import block_size, upload, wide, widen
from torchgmm._fit import classes
from torchgmm._fit.plan import Plan
from torchgmm._fit.sample import Sample, generator_for
from torchgmm._math.criteria import WeightSums
from torchgmm._math.moments import ratio
from torchgmm._math.repeatable import median
from torchgmm._passes.rows import Data, Rows, fill_padding
from torchgmm._passes.statistics import Combine, alone, merged
from torchgmm.families._summary import ColumnSummary


@dataclass(frozen=True)
class DataSummary:
    """Of `S` data sets."""

    weights: WeightSums
    n_rows: Tensor  # (S,): rows of positive weight
    low: Tensor  # (S, D)
    high: Tensor
    classes: Tensor  # (S, 1 + K): the weight with no label, and with each
    drawn: Sample
    length: int  # rows, padding included
    labelled: bool  # whether every row that counts has a label
    n_batches: int = 1
    maximum: Tensor | None = None  # (D,): of the whole table, if these are some of its groups

    @property
    def total(self) -> Tensor:
        """The sum of the weights, `(S,)`."""
        return self.weights.total

    @property
    def complete(self) -> bool:
        """Whether the sample is the data."""
        return self.drawn.kept.x.shape[-2] == self.length

    @property
    def exact(self) -> bool:
        """Whether a fit to the sample is one to the data, as it is where equal rows are counted."""
        return self.complete or self.drawn.counted

    @property
    def unseen(self) -> Tensor:
        """The columns that have no value, `(S, D)`."""
        return self.low > self.high

    def merge(self, other: "DataSummary") -> "DataSummary":
        return DataSummary(
            self.weights.merge(other.weights),
            self.n_rows + other.n_rows,
            self.low.minimum(other.low),
            self.high.maximum(other.high),
            self.classes + other.classes,
            self.drawn.merge(other.drawn),
            self.length + other.length,
            self.labelled and other.labelled,
            self.n_batches + other.n_batches,
        )

    def sample(self) -> Rows:
        rows = self.drawn.rows(self.length)
        if self.n_batches == 1 or len(rows.x) == 1:
            return rows
        return replace(rows, x=fill_padding(rows.x, rows.weights()))  # now with each set's own rows

    def summary(self, plan: Plan) -> ColumnSummary:
        sample = self.sample()
        one = self.total.new_ones(()).expand(sample.x.shape[:-1])
        weight = one if sample.weight is None else widen(sample.weight)
        mean, sd = _mean_and_sd(sample.x, weight, sample.missing)
        low, high = widen(self.low), widen(self.high)
        size = low.abs().maximum(high.abs()).nan_to_num(posinf=0)
        constant = high - low <= 2 * torch.finfo(sample.x.dtype).eps * size
        # The sample can miss the few rows in which a column varies, or catch a wild one.
        scale = torch.where(sd > 1e-14 * mean.abs(), sd, high - low)
        few = widen(sample.x[:, :16])
        steps = (few - few.roll(1, -2)).abs()
        scale = scale.fmin(1e3 * median(steps.masked_fill(steps == 0, torch.nan), -2).squeeze(-2))
        scale = torch.where(constant, size.masked_fill(size == 0, 1), scale)
        maximum = high.amax(0) if self.maximum is None else widen(self.maximum)
        low, high = low.nan_to_num(posinf=0), high.nan_to_num(neginf=0)
        n_rows = self.total if plan.counts else self.weights.n_rows
        # Sampling has raised the lighter weights, so the lightest stands for one row.
        unit = 1 if self.exact else weight.masked_fill(weight == 0, torch.inf).amin(-1, True)
        count = (weight / unit).where(self.weights.whole.unsqueeze(-1) | plan.counts, weight.sign())
        columns = mean, scale, constant, low, high, maximum.expand_as(high)
        labels = sample.labels if self.labelled else None
        regularize = plan.regularize or plan.resumed  # so that a stored floor has a place
        return ColumnSummary(*columns, sample.x, weight, count, n_rows, labels, regularize)


def _mean_and_sd(x: Tensor, weight: Tensor, missing: bool) -> tuple[Tensor, Tensor]:
    n_sets, _, n_features = x.shape
    if x.numel() > block_size(x.device) and (n_sets > 1 or n_features > 16):
        # By halves, since a large copy costs more in fresh memory than in arithmetic.
        axis = 0 if n_sets > 1 else -1
        weights = weight.chunk(2) if n_sets > 1 else (weight, weight)
        halves = [
            _mean_and_sd(*half, missing) for half in zip(x.chunk(2, axis), weights, strict=True)
        ]
        return _tree.apply(lambda *leaves: torch.cat(leaves, axis), *halves)
    layout = torch.contiguous_format if x.shape[-1] < 8 else torch.preserve_format  # for speed
    x = x.mT.to(weight.dtype, memory_format=layout, copy=True)
    weight = weight.contiguous()
    total = weight.sum(-1, keepdim=True)
    if missing:
        absent = x.isnan()
        total = (~absent).to(x.dtype).matmul(weight.unsqueeze(-1)).squeeze(-1)

    def average(values: Tensor) -> Tensor:
        values = values.masked_fill_(absent, 0) if missing else values
        return ratio((weight.unsqueeze(-2) @ values.mT).squeeze(-2), total)

    mean = average(x)
    return mean, average(x.sub_(mean.unsqueeze(-1)).square_()).sqrt()


@torch.no_grad()
def summarize_data(plan: Plan, data: Data, combine: Combine = alone, rank: int = 0) -> DataSummary:
    """Costs a pass, or two if the first misses a class. The sample is the same from run to run."""

    def read(importance: Tensor | None) -> DataSummary:
        generator, found = generator_for(rank, 0), None
        for rows in data:
            plan.check(rows)
            if rows.x.shape[-2]:
                found = merged(found, _summarize(rows, plan, generator, importance))
        if (found := combine(found)) is None:
            raise ValueError("There are no rows of positive weight to fit. Pass at least one.")
        return found

    found = read(None)
    if found.complete or found.drawn.kept.labels is None:
        return found
    least = plan.family.min_rows(found.low.shape[-1])
    importance = classes.remedy(found.classes, found.drawn.kept, least)
    return found if importance is None else read(importance)


def _summarize(
    rows: Rows, plan: Plan, generator: torch.Generator, importance: Tensor | None
) -> DataSummary:
    n_sets, length, n_features = rows.x.shape
    size = plan.sample_size(n_features)
    counted = n_sets == 1 and rows.labels is None and all(plan.family.discrete_columns(n_features))
    dtype, device = wide(rows.x.device), rows.x.device
    kept = rows
    if rows.weight is None:
        n_rows = torch.full((n_sets,), length, dtype=dtype, device=device)
        sums = WeightSums(n_rows, n_rows, torch.zeros_like(n_rows))
        if rows.labels is None and length > 4 * size and not counted:
            # Equal rows need no draw each: one from each span stands for it.
            stride = length / (2 * size)
            offsets = torch.rand(2 * size, generator=generator, device="cpu", dtype=dtype)
            index = ((torch.arange(2 * size, device="cpu") + offsets) * stride).long()
            kept = rows.block(upload(index.clamp(max=length - 1), device))
            kept = replace(kept, weight=kept.weights() * stride)
    else:
        sums, n_rows = WeightSums.of(rows.weight), (rows.weight > 0).sum(-1).to(dtype)
    labelled = rows.labels is not None and not ((rows.labels < 0) & (rows.weights() > 0)).any()
    drawn = Sample.of(kept, size, generator, classes.for_rows(importance, kept), counted)
    low, high = _extremes(rows)
    if rows.weight is not None:  # a set with no row that counts holds stand-ins from elsewhere
        empty = (n_rows == 0).unsqueeze(-1)
        low, high = low.masked_fill(empty, torch.inf), high.masked_fill(empty, -torch.inf)
    totals = classes.totals(rows, sums.total, plan.n_components)
    return DataSummary(sums, n_rows, low, high, totals, drawn, length, labelled)


def _extremes(rows: Rows) -> tuple[Tensor, Tensor]:
    def reduce(x: Tensor, least: bool) -> Tensor:
        if rows.missing:
            x = x.nan_to_num(torch.inf if least else -torch.inf)
        extreme = torch.amin if least else torch.amax
        # Reducing over rows is slow when they are short, so lay several side by side.
        whole = x.shape[1] // 32 * 32
        if whole and x.is_contiguous():
            folded = extreme(x[:, :whole].unflatten(1, (-1, 32)).flatten(-2), 1)
            x = torch.cat([folded.unflatten(-1, (32, -1)), x[:, whole:]], 1)
        return extreme(x, 1)

    return reduce(rows.x, least=True), reduce(rows.x, least=False)
