"""A layer: classify handwritten digits by the mixture that EM fits to their ink.

An image is a set of 64 points, weighted by ink. A small network moves the points, `EMLayer` sums
each set up as four Gaussians, and a linear map reads the digit off them. The loss reaches the
network and the layer's start through the steps of EM.
"""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from torch import Tensor, nn

from torchgmm import EMLayer, Mixture

STROKES = 4
PIXELS = torch.cartesian_prod(*[torch.linspace(-1, 1, 8)] * 2)


class Reader(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.warp = nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 2))
        self.layer = EMLayer(STROKES, 2, n_iter=3, reg_covar=0.01)
        self.classify = nn.Sequential(nn.BatchNorm1d(STROKES * 7), nn.Linear(STROKES * 7, 10))

    def strokes(self, ink: Tensor) -> Mixture:
        return self.layer(PIXELS + 0.3 * self.warp(PIXELS), sample_weight=ink)

    def forward(self, ink: Tensor) -> Tensor:
        p = self.strokes(ink)
        return self.classify(
            torch.cat([t.flatten(1) for t in (p.weights, p.means, p.scale_tril)], 1)
        )


def train(reader: Reader, ink: Tensor, digits: Tensor, epochs: int) -> Reader:
    optimizer = torch.optim.Adam(reader.parameters(), 0.01)
    for _ in range(epochs):
        for rows in torch.randperm(len(ink)).split(100):
            optimizer.zero_grad()
            nn.functional.cross_entropy(reader(ink[rows]), digits[rows]).backward()
            optimizer.step()
    return reader.eval().requires_grad_(False)


def main(out: Path, epochs: int) -> dict[str, float]:
    torch.manual_seed(0)
    ink, digits = map(torch.tensor, load_digits(return_X_y=True))
    held, seen = torch.randperm(len(ink)).split([397, 1400])
    reader = Reader()
    start = reader.layer.start.means.detach()
    train(reader, ink[seen], digits[seen], epochs)
    accuracy = float((reader(ink[held]).argmax(-1) == digits[held]).float().mean())
    moved = float((reader.layer.start.means - start).norm(dim=-1).mean())
    print(f"{accuracy:.1%} of held-out digits are right. The start's means moved by {moved:.2f}.")

    figure = Figure(figsize=(10, 2.1), layout="constrained")
    grid = torch.cartesian_prod(*[torch.linspace(-1.3, 1.3, 60)] * 2)
    densities = reader.strokes(ink[:10]).log_prob_rows(grid).exp()
    for axes, *images in zip(figure.subplots(2, 10).T, ink[:10], densities, strict=True):
        for ax, image in zip(axes, images, strict=True):
            ax.imshow(image.reshape(int(len(image) ** 0.5), -1), cmap="Greys")
            ax.set_axis_off()
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "digits.png", dpi=80)
    print(f"Wrote {out / 'digits.png'}")
    return {"accuracy": accuracy, "moved": moved}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs"))
    parser.add_argument("--epochs", type=int, default=25)
    main(**vars(parser.parse_args()))
