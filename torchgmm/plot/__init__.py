"""Pictures of mixtures, of fits and of model selection.

Each function returns its `Figure`: call `savefig` on it, or end a notebook cell with it. pyplot
does not know of these figures, so they need no display and no closing. For a window, pass an `ax`
from `plt.subplots()`.
"""

from torchgmm.plot._fits import convergence, selection
from torchgmm.plot._mixture import mixture
from torchgmm.plot._predictive import predictive

__all__ = ["convergence", "mixture", "predictive", "selection"]
