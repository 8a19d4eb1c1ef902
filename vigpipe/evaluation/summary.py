"""An evaluation as a table and as a plot."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from xarray import Dataset

from vigpipe.evaluation.metrics import METRICS

_MEDIANS = ("shape_error", "alpha_error", "time")
"""A mild true fall-off makes a relative error huge, and a first call loads libraries."""


def summarise(evaluation: Dataset) -> Dataset:
    """Each metric over the photos: its mean, or its median where a few photos would rule that."""
    return Dataset(
        {
            name: evaluation[name].reduce(np.median if name in _MEDIANS else np.mean, "photo")
            for name in METRICS
        }
    )


def summary_rows(evaluation: Dataset) -> list[list[str]]:
    """A header, then a row for each experiment and method."""
    summary, kept = summarise(evaluation), (~evaluation["corrected"]).sum("photo")
    headings = [metric.heading for metric in METRICS.values()]
    rows = [["experiment", "method", *headings, "left as is"]]
    for experiment in summary["experiment"].values:
        for method in summary["estimator"].values:
            place = {"experiment": experiment, "estimator": method}
            figures = [
                _cell(summary[name].sel(place).item(), metric.decimals)
                for name, metric in METRICS.items()
            ]
            rows.append([str(experiment), str(method), *figures, str(kept.sel(place).item())])
    return rows


def _cell(figure: float, decimals: int) -> str:
    return "-" if np.isnan(figure) else f"{figure:.{decimals}f}"


def plot_summary(evaluation: Dataset, path: Path) -> None:
    """A panel for each metric, with a bar for each method in each experiment."""
    summary = summarise(evaluation)
    methods, places = summary["estimator"].values, np.arange(summary.sizes["experiment"])
    figure = Figure(figsize=(18, 10), layout="constrained")
    panels = figure.subplots(len(METRICS) // 3, 3).ravel()
    width = 0.8 / len(methods)
    for panel, (name, metric) in zip(panels, METRICS.items(), strict=True):
        for index, method in enumerate(methods):
            colour = f"C{index - 1}" if index else "0.7"
            heights = summary[name].sel(estimator=method).values
            panel.bar(places - 0.4 + (index + 0.5) * width, heights, width, color=colour)
        panel.set_xticks(places, summary["experiment"].values)
        panel.set_ylabel(f"{'median' if name in _MEDIANS else 'mean'} {metric.heading}")
    figure.legend(panels[0].containers, methods, loc="outside lower center", ncols=len(methods))
    figure.suptitle(f"The papers' experiments on {evaluation.sizes['photo']} photos")
    figure.savefig(path, dpi=100)
