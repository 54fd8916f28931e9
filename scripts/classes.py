"""A classifier that knows what it has not seen: a low-rank mixture for each handwritten digit.

It learns the digits 0 to 7 by EM. The density of a row then tells those from an 8 or a 9. A
second classifier is a network's last layer, and is tuned with it by the cross-entropy.
"""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from sklearn.metrics import roc_auc_score
from torch import nn

from torchgmm import MixtureClassifier

KNOWN = 8


def main(out: Path) -> dict[str, float]:
    torch.manual_seed(0)
    x, y = map(torch.tensor, load_digits(return_X_y=True))
    held, seen = torch.randperm(len(x)).split([597, 1200])
    seen, known = seen[y[seen] < KNOWN], y[held] < KNOWN
    classifier = MixtureClassifier(2, covariance_type="lowrank", rank=8).fit(x[seen], y[seen])

    log_prob = classifier.log_prob(x[held]).detach()
    accuracy = float((classifier.predict(x[held]) == y[held])[known].float().mean())
    auroc = float(roc_auc_score(known, log_prob))
    print(f"{accuracy:.1%} of held-out digits are right. AUROC against 8 and 9: {auroc:.3f}.")

    network = nn.Sequential(nn.Linear(64, 4), MixtureClassifier()).double()
    network[1].fit(network[0](x[seen]), y[seen])
    optimizer, right = torch.optim.Adam(network.parameters(), 0.01), []
    for _ in range(100):
        right.append(float((network(x[held]).argmax(-1) == y[held])[known].float().mean()))
        optimizer.zero_grad()
        nn.functional.cross_entropy(network(x[seen]), y[seen]).backward()
        optimizer.step()
    print(f"On four learned features, tuning took it from {right[0]:.1%} to {right[-1]:.1%}.")

    figure = Figure(figsize=(6, 2.6), layout="constrained")
    ax, shown = figure.subplots(), log_prob.clamp(min=-260)
    for rows, name in (known, "0 to 7"), (~known, "8 and 9, never seen"):
        ax.hist(shown[rows], 40, range=(-260, float(shown.max())), alpha=0.6, label=name)
    ax.set(xlabel="log-density of a held-out image", ylabel="images")
    ax.legend(frameon=False)
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "classes.png", dpi=100)
    print(f"Wrote {out / 'classes.png'}")
    return {"accuracy": accuracy, "auroc": auroc, "gain": right[-1] - right[0]}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs"))
    main(**vars(parser.parse_args()))
