"""The figures of Frey et al., "Differentiable Nonlinear Model Predictive Control", redrawn.

Run each from the root of the repository, as in `python -m examples.paper.kink`.
"""

from pathlib import Path

import matplotlib.pyplot as plt
from matplotlib.figure import Figure


def save(figure: Figure, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)
    plt.close(figure)
    print(f"Saved {path}")
