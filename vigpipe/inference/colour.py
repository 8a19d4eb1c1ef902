"""A camera's colour shading: how much more one channel loses than another toward the corners.

It comes from the sensor's filters, so it is centred on the frame.
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from vigpipe.features.gradient.cells import Cells
from vigpipe.features.gradient.noise import Pairs
from vigpipe.inference.basis import Basis
from vigpipe.inference.evidence.overlaps import Points, regress
from vigpipe.optics.arrays import Floats

ColourShading: TypeAlias = tuple[tuple[float, float], ...]

FEWEST_SCENES, MOST_IMAGES = 6, 48
"""Subjects differ in colour from their surroundings, so more scenes than the first prove no more:
nearly every one must show the shading. By trial."""
CLEAR, CLEAR_IN_OVERLAPS = 4.5, 2.4
"""Standard errors. By trial."""
GARROTE = 1.8
"""At z standard errors, 1 − (this / z)² of the estimate is corrected (Breiman 1995). By trial."""
SURFACES_STOPS = 0.012
"""Surfaces change colour a little with the angle that they are seen from. By trial on surveys."""
DECISIVE_STOPS = 0.04
"""Overlaps with an error under this are not overruled by the gradients."""
VISIBLE_STOPS = 0.04
"""A cast of 3%, about the least that shows on a white wall."""
MOST_CAST_STOPS = 0.5
"""A stronger cast in photos is a subject's or a flash's. By judgement."""
TERM_SPREAD_STOPS = np.array([0.3, 0.15])
"""Of r² and of r⁴ − r², before any overlap is seen. By judgement."""


def fit_colour(
    images: Sequence[Cells],
    pairs: Sequence[Pairs],
    shares: Floats,
    points: Points | None,
    basis: Basis,
) -> ColourShading:
    """Each channel's factors of r² and r⁴, or nothing unless the evidence is clear."""
    channels = images[0].chroma.shape[2]
    if channels == 1:
        return ()
    terms: Floats = np.zeros((2, channels))
    error: Floats = np.full(channels, np.inf)
    clear = CLEAR_IN_OVERLAPS
    if points and points.light.shape[3] == channels:
        terms, error = _from_overlaps(points, basis)
    if error.max() > DECISIVE_STOPS and shares[:MOST_IMAGES].sum() >= FEWEST_SCENES:
        terms, error = _from_gradients(images, pairs, shares, basis.aspect)
        clear = CLEAR
        if np.ptp(terms.sum(axis=0)) > MOST_CAST_STOPS:
            return ()
    corner = terms.sum(axis=0)
    errors_away = np.max(np.abs(corner) / error)
    if errors_away < clear or np.ptp(corner) < VISIBLE_STOPS:
        return ()
    terms = terms * (1 - (GARROTE / errors_away) ** 2)
    return tuple((second, fourth) for second, fourth in terms.T.tolist())


def _from_overlaps(points: Points, basis: Basis) -> tuple[Floats, Floats]:
    """(term, channel) factors, and each channel's error. Each pair has its own white balance."""
    design = points.design(basis) @ np.float32(basis.trends[:, :2])
    stops = -np.log2(points.light)
    tints = np.diff(stops - stops.mean(axis=3, keepdims=True), axis=2)[:, :, 0]
    prior = np.diag(TERM_SPREAD_STOPS**-2)
    fits = [
        regress(points, -tint, design, prior, np.eye(2), of_colour=True)
        for tint in np.moveaxis(tints, 2, 0)
    ]
    errors = [np.hypot(each.errors(points.frames, prior)[0], SURFACES_STOPS) for each in fits]
    bowl, steepness = np.transpose([each.fit for each in fits])
    return np.array([bowl - steepness, steepness]), np.array(errors)


def _from_gradients(
    images: Sequence[Cells], pairs: Sequence[Pairs], shares: Floats, aspect: float
) -> tuple[Floats, Floats]:
    shares = shares[:MOST_IMAGES]
    parts = [_of_image(*image, aspect) for image in zip(images[:MOST_IMAGES], pairs, strict=False)]
    precisions, scores = map(np.array, zip(*parts, strict=True))
    # Each image's own answer with r² alone, under weights that no one image can dominate.
    own = scores[:, 0] / precisions[:, 0, :1]
    centre = np.median(own, axis=0)
    spread = 1.48 * np.median(np.abs(own - centre), axis=0) + 1e-3
    agree = shares / (1 + (((own - centre) / (2 * spread)) ** 2).sum(axis=1)) ** 2
    agree /= np.maximum(precisions[:, 0, 0], np.median(precisions[:, 0, 0]))
    terms = np.linalg.solve(np.tensordot(agree, precisions, 1), np.tensordot(agree, scores, 1))
    return terms, 1.25 * spread / np.sqrt(FEWEST_SCENES)


def _of_image(cells: Cells, pairs: Pairs, aspect: float) -> tuple[Floats, Floats]:
    """A robust fit's (term, term) precision and (term, channel) score."""
    grid, every = cells.grid(aspect), slice(None, None, 3)
    squared = (grid.x**2 + grid.y**2).astype(np.float32)
    design = pairs.layout.differences(np.stack([squared, squared**2], axis=-1))[every]
    tint = -pairs.layout.differences(cells.chroma - cells.chroma.mean(axis=2, keepdims=True))[every]
    usable = pairs.trust[every] > 0
    misfit, ones = tint, np.ones(tint.shape[1], np.float32)
    for _ in range(4):
        size = misfit**2 @ ones
        typical = np.quantile(size[usable], 0.3) if usable.any() else 1
        weighted = design.T * (usable / (size + typical + 1e-6))
        precision, score = weighted @ design + 1e-3 * np.eye(2), weighted @ tint
        misfit = tint - design @ np.linalg.solve(precision, score).astype(np.float32)
    return precision, score
