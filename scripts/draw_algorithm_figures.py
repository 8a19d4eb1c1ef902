"""Draw the figures of docs/algorithm.md, from made-up farmland and real fits."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import vigpipe
from vigpipe.evaluation.demo import farmland
from vigpipe.features.gradient.noise import weigh_pairs
from vigpipe.inference.basis import basis_of
from vigpipe.inference.evidence.overlaps import Points, overlap_likelihood
from vigpipe.inference.field import fit_field
from vigpipe.inference.measure import measure
from vigpipe.inference.sample import find_overlaps
from vigpipe.optics.geometry import Grid
from vigpipe.optics.profile import CURVE_RADII
from vigpipe.optics.transfer import SRGB, Encoding

FOLDER = Path(__file__).parents[1] / "docs" / "figures"
SHAPE = HEIGHT, WIDTH = 320, 480
CORNER_STOPS = 1.3


def loss(shape):
    grid = Grid.of_pixels(shape, WIDTH / HEIGHT)
    return CORNER_STOPS * (grid.x**2 + grid.y**2)


def shot(light):
    return np.uint8(np.rint(255 * SRGB.encode(np.minimum(light * 2 ** -loss(SHAPE)[..., None], 1))))


def three_panels(*titles):
    figure = Figure(figsize=(10, 2.7), dpi=90, layout="constrained")
    axes = figure.subplots(1, 3)
    for each, title in zip(axes, titles, strict=True):
        each.set_title(title, fontsize=10)
    for each in axes[:2]:
        each.set_axis_off()
    return figure, axes


def gradients():
    photos = [shot(farmland(np.random.default_rng(seed), SHAPE)) for seed in range(12)]
    pairs = weigh_pairs(measure(photos[0], Encoding("srgb"), "auto").cells)
    weights = np.bincount(
        pairs.layout.first, pairs.weights(loss(pairs.layout.shape)), pairs.stops.size
    )
    figure, axes = three_panels("A photo", "The weight of each cell's pairs", "95% intervals")
    axes[0].imshow(photos[0])
    axes[1].imshow(np.sqrt(weights).reshape(pairs.layout.shape), cmap="magma")
    for count, label in (1, "1 photo"), (12, "12 photos"):
        found = vigpipe.estimate(photos[:count]).vignetting
        curve = found.curve()
        axes[2].fill_between(
            CURVE_RADII, curve - found.margins, curve + found.margins, alpha=0.4, label=label
        )
    axes[2].plot(CURVE_RADII, CORNER_STOPS * CURVE_RADII**2, "k:", label="truth")
    axes[2].set(xlabel="radius (1 is the corner)", ylabel="loss (stops)")
    axes[2].legend()
    return figure


def overlaps():
    ground = farmland(np.random.default_rng(1), (HEIGHT + 60, WIDTH + 200))
    frames = [shot(ground[:HEIGHT, :WIDTH]), shot(0.8 * ground[60:, 200:])]
    measurements = [measure(frame, Encoding("srgb"), "auto") for frame in frames]
    found = find_overlaps(measurements, tagged_camera=True)
    points, basis = Points.of(found, same_exposure=False), basis_of(WIDTH / HEIGHT)
    predicted = points.design(basis)[0] @ fit_field(overlap_likelihood(points, basis)).coefficients
    figure, axes = three_panels("One frame", "The next, exposed less", "The step at each point")
    for side, frame in enumerate(frames):
        axes[side].imshow(frame, extent=(-1, 1, 1, -1), aspect=HEIGHT / WIDTH)
        axes[side].scatter(*points.places[0, :, side].T, s=5, c=predicted, cmap="coolwarm")
    axes[2].scatter(predicted, points.steps[0], s=5, c=predicted, cmap="coolwarm")
    axes[2].set(xlabel="c(a) − c(b), as fitted (stops)", ylabel="measured (stops)")
    return figure


if __name__ == "__main__":
    for draw in gradients, overlaps:
        draw().savefig(FOLDER / f"{draw.__name__}.png", pil_kwargs={"optimize": True})
