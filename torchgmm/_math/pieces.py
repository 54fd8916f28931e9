"""Clusters of any sizes as pieces of one size, which a batched operation can take."""

import torch
from torch import Tensor


def pieces(cluster: Tensor, n_clusters: int, length: int) -> tuple[Tensor, Tensor, Tensor]:
    """Cut the clusters, `(M, N)`, into P pieces, leaving out rows of cluster `n_clusters`.

    Returns the cluster of each, `(M, P)`, its rows, `(M, P, length)`, and which are no padding.
    """
    most, device = n_clusters - 1 - (-cluster.shape[-1] // length), cluster.device
    sizes = cluster.new_zeros(len(cluster), n_clusters + 1)
    sizes = sizes.scatter_add_(-1, cluster, torch.ones_like(cluster))[:, :-1]
    cuts = -(-sizes // length)
    number = torch.arange(most, device=device).repeat(len(cluster), 1)
    owner = torch.searchsorted(cuts.cumsum(-1), number, right=True).clamp(max=n_clusters - 1)
    first = (sizes.cumsum(-1) - sizes).gather(-1, owner).unsqueeze(-1)
    size = sizes.gather(-1, owner).unsqueeze(-1)
    skipped = (number - (cuts.cumsum(-1) - cuts).gather(-1, owner)) * length
    slots = skipped.unsqueeze(-1) + torch.arange(length, device=device)
    places = (first + slots.minimum(size - 1)).clamp(min=0)
    rows = cluster.argsort(stable=True).gather(-1, places.flatten(1))
    return owner, rows.view_as(places), slots < size
