"""The picture of a race."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.harness.report import ms


def save_bars(path: Path, title: str, seconds: Mapping[str, Mapping[str, float]]) -> None:
    """A panel for each problem, with a bar for each contestant."""
    names = list(next(iter(seconds.values())))
    colours = ["tab:gray" if name.startswith("acados") else "tab:blue" for name in names]
    figure = Figure(figsize=(3 + 2.5 * len(seconds), 1.4 + 0.4 * len(names)), layout="constrained")
    panels = figure.subplots(1, len(seconds), sharey=True, squeeze=False)[0]
    for panel, (problem, times) in zip(panels, seconds.items(), strict=True):
        values = np.array([times[name] for name in names])
        bars = panel.barh(names, 1e3 * values, color=colours)
        panel.bar_label(bars, [ms(value) for value in values], padding=3)
        panel.set(title=problem, xlabel="ms")
        panel.margins(x=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    panels[0].invert_yaxis()
    figure.suptitle(title)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=150)
