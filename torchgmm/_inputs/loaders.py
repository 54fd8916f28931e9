"""Data that comes in batches."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any


def is_loader(x: Any) -> bool:
    """Whether `x` holds batches, and not rows."""
    if isinstance(x, list | tuple):
        first = x[0] if x else None
        wrapped = isinstance(first, list | tuple) and first and getattr(first[0], "ndim", 0) > 1
        return isinstance(first, Mapping) or bool(wrapped)
    table_like = any(hasattr(x, name) for name in ("__array__", "__arrow_c_stream__", "toarray"))
    return (
        isinstance(x, Iterable)
        and not table_like
        and not isinstance(x, str | bytes | Mapping | range)
    )


def unpack(batch: Any) -> Mapping[str, Any]:
    """One batch of a loader, as `x` and what goes with its rows."""
    if isinstance(batch, Mapping):
        if "x" not in batch or set(batch) - {"x", "sample_weight", "labels", "error_covariance"}:
            raise ValueError(
                'A batch that is a dict must have "x", and may have "sample_weight", "labels" and '
                f'"error_covariance", but this one has {list(batch)}.'
            )
        return batch
    if isinstance(batch, list | tuple):
        if len(batch) != 1:
            raise ValueError(
                f"A batch is a sequence of {len(batch)}, and it is unclear what the others are. "
                'Yield x alone, or a dict with "x", "sample_weight" and "labels".'
            )
        (batch,) = batch
    return {"x": batch}


def first_batch(loader: Iterable[Any], *per_row: Any) -> Any:
    if isinstance(loader, Iterator):
        raise ValueError(
            "x is an iterator, which can be read only once, and fit makes many passes. Pass "
            "something that can be iterated again, such as a DataLoader, or call partial_fit on "
            "each batch."
        )
    require_bare(*per_row)
    for batch in loader:
        return batch
    raise ValueError("The loader has no rows. Pass some.")


def require_bare(*per_row: Any) -> None:
    """Refuse what was given for each row beside a loader."""
    if any(value is not None for value in per_row):
        raise ValueError(
            'With a loader, "sample_weight", "labels" and "error_covariance" go in each batch, as '
            'a dict beside "x". groups needs the table in memory.'
        )
