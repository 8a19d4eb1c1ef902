"""Draw docs/figures/notebook.png from made-up frames."""

from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter

import vigpipe

SHAPE, COUNT = (160, 240), 16


def frames(corner_stops: float, shift: float, rng: np.random.Generator) -> np.ndarray:
    y, x = (np.indices(SHAPE) - np.reshape(SHAPE, (2, 1, 1)) / 2) / (np.hypot(*SHAPE) / 2)
    patches = gaussian_filter(rng.normal(size=(COUNT, *SHAPE)), (0, 6, 6))
    scenes = np.array([5000, 9000, 14000])[np.digitize(patches, [-0.03, 0.03])]
    return 100 + rng.poisson(scenes * np.exp2(-corner_stops * ((x - shift) ** 2 + y**2)))


def main() -> None:
    rng = np.random.default_rng(0)
    values = np.concatenate([frames(1.2, 0.1, rng), frames(0.5, 0, rng)]).astype("u2")
    cameras = {"camera": ("image", np.repeat(["north", "south"], COUNT))}
    stack = xr.DataArray(values, cameras, ("image", "y", "x"))
    statistics = vigpipe.measure(stack, black_level=100)
    figure = Figure((9, 3), layout="constrained")
    left, right = figure.subplots(1, 2)
    statistics.ring_stops.groupby("camera").mean().plot(hue="camera", ax=left)
    vigpipe.fit(statistics, by="camera")["north"].plot(right, kind="map").set(title="north")
    figure.savefig(Path(__file__).parents[1] / "docs/figures/notebook.png", dpi=90)


if __name__ == "__main__":
    main()
