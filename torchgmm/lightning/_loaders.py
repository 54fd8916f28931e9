"""Refusing the loaders whose epochs would not show every row to a mixture exactly once."""

from pytorch_lightning import Trainer
from torch.utils.data import DataLoader, default_collate, default_convert

from torchgmm._inputs.feed import Feed
from torchgmm.lightning._batches import Batches
from torchgmm.lightning._processes import Share, distributed_sampler, padding, together


def require_whole(share: Share) -> None:
    """EM and L2E compare one pass with the next, so each must have the same rows."""
    loader = share.loader
    if not isinstance(loader, DataLoader):
        return
    if padding(loader) < 0 or loader.drop_last:
        raise ValueError(
            "The loader has drop_last=True, but this method needs every row in each epoch. "
            "Set drop_last=False."
        )
    if padding(loader) and loader.collate_fn not in (default_collate, default_convert):
        raise ValueError(
            "DistributedSampler repeats some items, which cannot be found behind a collate_fn of "
            "your own. Use the default, or a data set whose length the processes divide."
        )


def require_shared(trainer: Trainer, share: Share, feed: Feed) -> None:
    """Check each process's part, and that they are parts. Costs a pass."""

    def census() -> tuple[int, float]:
        n_batches, n_rows, checksum = 0, 0, 0.0
        for batch in share:
            x = feed.rows_of(batch, check=True, first_row=n_rows).x
            n_batches, n_rows = n_batches + 1, n_rows + x.shape[-2]
            checksum += float(x.cpu().double().nansum())
        return n_batches, checksum

    counts, checksums = zip(*together(trainer, census), strict=True)
    if len(set(counts)) > 1:
        raise ValueError(
            f"The processes have {list(counts)} batches, and the Trainer would wait for ever. "
            "Give each as many: a batch may have no rows."
        )
    split = isinstance(share.loader, Batches) or distributed_sampler(share.loader)
    if not split and max(checksums) - min(checksums) <= 1e-12 * abs(checksums[0]):
        raise ValueError(
            "Every process has the same rows, which would count many times. Give each its own "
            "part by trainer.global_rank, or use a DataLoader over a data set with a length."
        )
