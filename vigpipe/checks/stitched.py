"""Tell stitched images by their tiles' shading, which repeats across the frame.

One lens's curve would leave each tile's fall-off in, and add a false one to the whole. Along each
axis, the images' mean darkness is fitted as a trend and a pattern of n tiles,

    darkness(u) = quartic(u) + a · t(u)² + b · t(u),

where t runs from −1 to 1 within each tile. The quartic takes up a single lens's fall-off.
"""

from collections.abc import Collection
from dataclasses import replace
from functools import lru_cache

import numpy as np

from vigpipe.checks.finding import Finding
from vigpipe.features.gradient.cells import Cells
from vigpipe.inference.recipe import Recipe
from vigpipe.inference.sample import Sample
from vigpipe.optics.arrays import Floats

CELLS_A_TILE = 4
"""At least. So up to 20 tiles are seen along the long side."""
OVERLAPS = (0.0, 0.05, 0.1, 0.15, 0.2)
"""Shares of a tile, as stitching programs leave them."""
STRIPS = 3
LEAST_STOPS = 0.06
LEAST_IN_EACH_STRIP = 0.4
"""Of the pattern's mean strength. A seam crosses the whole frame, and an object does not."""
EXPLAINED_ALONG_ONE, EXPLAINED_ALONG_BOTH = 0.85, 0.55
"""Shares of what the trend leaves. Set above what single frames of microscopes and photos reach."""


def find(sample: Sample, finding: Finding, recipe: Recipe) -> tuple[Sample, Finding]:
    if sample.tagged_camera or not recipe.cautious:
        return sample, finding
    return sample, replace(finding, refusal=why_stitched(sample.usable.values()))


def why_stitched(images: Collection[Cells]) -> str:
    """The reason for leaving a group as it is, or empty text."""
    shape = next(iter(images)).brightness.shape
    alike = [each for each in images if each.brightness.shape == shape]
    seen = np.sum([each.usable for each in alike], axis=0)
    if min(shape) < STRIPS or (seen > 0).mean() < 0.5:
        return ""
    centred = [(each.stops - each.stops[each.usable].mean()) * each.usable for each in alike]
    stops = np.sum(centred, axis=0) / np.maximum(seen, 1)
    (rows, down), (columns, across) = _best_pattern(stops.T), _best_pattern(stops)
    if max(down, across) < EXPLAINED_ALONG_ONE and min(down, across) < EXPLAINED_ALONG_BOTH:
        return ""
    count, way = (rows, "high") if down > across else (columns, "wide")
    return f"it looks stitched, about {count} tiles {way}, so no one lens's curve fits it"


def _best_pattern(stops: Floats) -> tuple[int, float]:
    """The number of tiles along a row, and the share that their pattern explains."""
    trend, patterns, counts = _patterns(stops.shape[1])
    if not counts:
        return 1, 0.0
    strips = np.array([strip.mean(axis=0) for strip in np.array_split(stops, STRIPS)])
    rests = strips - strips @ trend @ trend.T
    rest = rests.mean(axis=0)
    amounts = patterns @ rest
    best = int(np.argmax((amounts**2).sum(axis=1)))
    fitted = amounts[best] @ patterns[best]
    is_darker_at_seams = amounts[best, 0] > 0
    if not is_darker_at_seams or np.ptp(fitted) < LEAST_STOPS:
        return 1, 0.0
    if (rests @ fitted).min() < LEAST_IN_EACH_STRIP * fitted @ fitted:
        return 1, 0.0
    return counts[best], float(fitted @ fitted / (rest @ rest))


@lru_cache(maxsize=16)
def _patterns(length: int) -> tuple[Floats, Floats, list[int]]:
    """Orthonormal: the trend's columns, and each pattern's two rows. Then each one's tiles."""
    u = (np.arange(length) + 0.5) / length
    trend = np.linalg.qr(np.vander(2 * u - 1, 5))[0]
    patterns, counts = [], []
    # With few cells, some pattern fits any row by chance.
    for count in range(2, length // CELLS_A_TILE + 1) if length >= 6 * CELLS_A_TILE else ():
        for overlap in OVERLAPS:
            width = 1 / (count - (count - 1) * overlap)
            centres = width / 2 + np.arange(count) * width * (1 - overlap)
            t = (u - centres[np.abs(u[:, None] - centres).argmin(axis=1)]) * 2 / width
            terms = np.stack([t**2, t], axis=1)
            q, r = np.linalg.qr(terms - trend @ trend.T @ terms)
            patterns.append((q * np.sign(np.diag(r))).T)
            counts.append(count)
    return trend, np.array(patterns), counts
