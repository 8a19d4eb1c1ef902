"""The constant chromaticity prior (Yu et al. 2023).

Fall-off leaves chromaticity alone. Nearby patches of one chromaticity are taken to be one evenly
lit surface, so the ratio of their intensities is the ratio of V: γ = V(rᵢ) / V(rⱼ) (eq. 16).

Cannot serve grey images. Fails where large surfaces are shaded, and far off centre.

Departures from Yu et al.:
- Errors are taken between logarithms. Eq. 17 shrinks with V, and so favours strong fall-off.
- In the weight of eq. 18, which diverges at the centre, radii under 0.1 count as 0.1.
- Bins are 1/128 wide, not 1/256, over which 8-bit rounding scatters a dim surface.
- 4,000 pairs are sampled from one image, with every patch equally likely.
- The paper does not detail its RANSAC. Here one pair fixes the strength of a centred fall-off, and
  inliers agree within 1%. A ridge holds the centre and further parameters near that guess.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.optimize import least_squares

from vigpipe.errors import NoEstimateError
from vigpipe.methods import Statistics
from vigpipe.methods.curves import deliver, model_named, start_and_bounds
from vigpipe.methods.scene import DARKEST, luminance, relative_light
from vigpipe.optics.arrays import Floats, Integers, Mask
from vigpipe.optics.falloff import Radial
from vigpipe.optics.geometry import Geometry, Grid, radius
from vigpipe.optics.models import LEAST_LIGHT, Model
from vigpipe.optics.thumbnail import Thumbnail

PATCH_PX = 7
MOST_CHROMATICITY_VARIANCE = 0.01
LEAST_COLOUR = 1e-3
"""A grey image's chromaticity strays less than this from neutral."""
CHROMATICITY_BIN = 1 / 128
"""Twice the paper's, over which 8-bit rounding scatters a dim surface."""
NEIGHBOURHOOD_PX = 28
LEAST_NEIGHBOURS = 10
PAIR_COUNT = 4_000
LEAST_RADIUS = 0.1
"""Eq. 18 diverges at the centre, so smaller radii count as this."""
CENTRE_REACH = 0.04
"""In half-diagonals: the paper's 30 × 30 px around the middle of a 600 px photo."""
HYPOTHESES = 96
STRENGTHS = np.linspace(0.02, 5, 128)
"""Multiples of a model's mild starting fall-off, among which one pair can choose."""
TOLERANCE = 0.01
"""How far an inlier's ratio may be from the model's."""
REFITS = 3
SHAPE_RIDGE = 1.0
CENTRE_RIDGE = 2.0


def measure(thumbnail: Thumbnail) -> Statistics:
    """The position and intensity of the patches in each homogeneous region (section IV-C)."""
    light = relative_light(thumbnail)
    brightness = luminance(light)
    lit = thumbnail.usable & (brightness > 0)
    planes = np.ascontiguousarray(np.moveaxis(light, 2, 0))
    off_neutral = planes / np.maximum(brightness * len(planes), 1e-9) - 1 / len(planes)
    if np.abs(off_neutral).max(initial=0, where=lit) < LEAST_COLOUR:
        raise NoEstimateError("a grey image has no chromaticity to go by; use another method")

    chromaticity, intensity = _patch_means(off_neutral), _patch_means(brightness)
    variance = (_patch_means(off_neutral**2) - chromaticity**2).sum(axis=0)
    uniform = (
        (_patch_means(lit) > 0.999)
        & (intensity > DARKEST)
        & (variance < MOST_CHROMATICITY_VARIANCE)
    )
    rows, columns = np.nonzero(uniform)
    regions = find_regions(chromaticity[:, uniform], rows, columns)
    members = np.argsort(regions, kind="stable")[np.count_nonzero(regions < 0) :]
    if not len(members):
        raise NoEstimateError("the image has no region of one chromaticity")
    rows, columns = rows[members], columns[members]
    sides = np.array(brightness.shape[::-1])[:, None]
    return {
        "position": ((2 * np.array([columns, rows]) + 1) * PATCH_PX / sides - 1).astype(np.float16),
        "intensity": intensity[rows, columns].astype(np.float16),
        "region_size": np.bincount(regions[members]).astype(np.int32),
    }


def fit(
    statistics: Sequence[Statistics],
    *,
    aspect: float,
    model: str,
    centre_reach: float = CENTRE_REACH,
) -> Radial:
    """RANSAC for the fall-off's strength, then eq. 22 on the inliers for all of the unknowns.

    The centre is sought within `centre_reach` of the middle along each axis: Φc of eq. 19.
    """
    name = "aperture-limit" if model == "auto" else model
    chosen, rng = model_named(name), np.random.default_rng(0)
    pairs = _draw_pairs(statistics, aspect, rng)
    unknowns = hypothesis = _best_hypothesis(pairs, chosen, centre_reach, rng)
    for _ in range(REFITS):
        inliers = np.abs(pairs.errors(chosen, unknowns)) < TOLERANCE
        unknowns = _refit(pairs.select(inliers), chosen, unknowns, hypothesis, centre_reach)
    falloff = Radial(name, tuple(unknowns[2:].tolist()), Geometry(*unknowns[:2].tolist()))
    return deliver(falloff, aspect=aspect, model=name)


def find_regions(chromaticity: Floats, rows: Integers, columns: Integers) -> Integers:
    """Number the dense clusters of patches within each chromaticity bin. The rest get -1."""
    from sklearn.cluster import DBSCAN

    # The last channel follows from the others.
    bins = np.rint(chromaticity[:-1] / CHROMATICITY_BIN).astype(np.int16)
    _, colours, counts = np.unique(bins, axis=1, return_inverse=True, return_counts=True)
    regions, common = np.full(len(rows), -1), counts[colours] >= LEAST_NEIGHBOURS
    if common.any():
        # The bins lie far apart on a third axis, so that one call clusters each on its own.
        places = np.c_[rows * PATCH_PX, columns * PATCH_PX, colours * 100 * NEIGHBOURHOOD_PX]
        clustering = DBSCAN(NEIGHBOURHOOD_PX, min_samples=LEAST_NEIGHBOURS)
        regions[common] = clustering.fit_predict(places[common])
    return regions


def _patch_means(planes: Floats | Mask) -> Floats:
    rows, columns = (side // PATCH_PX for side in planes.shape[-2:])
    whole = planes[..., : rows * PATCH_PX, : columns * PATCH_PX]
    strips = whole.reshape(*planes.shape[:-2], rows, PATCH_PX, -1).mean(axis=-2)
    return strips.reshape(*strips.shape[:-1], columns, PATCH_PX).mean(axis=-1)


@dataclass(frozen=True, eq=False)
class _Pairs:
    """Pairs of patches from one region each. Positions are (2, pair), in half-diagonals."""

    x: Floats
    y: Floats
    log_ratio: Floats
    weight: Floats

    def select(self, which: Mask | Integers) -> "_Pairs":
        return _Pairs(self.x[:, which], self.y[:, which], self.log_ratio[which], self.weight[which])

    def errors(self, model: Model, unknowns: Floats) -> Floats:
        """Eq. 21 in logarithms, for the centre's x and y followed by the model's parameters.

        As printed it shrinks with V, and so favours strong fall-off.
        """
        light = model.formula(self.x - unknowns[0], self.y - unknowns[1], unknowns[2:])
        first, second = np.maximum(light, LEAST_LIGHT)
        return np.log(first / second) - self.log_ratio


def _draw_pairs(
    statistics: Sequence[Statistics], aspect: float, rng: np.random.Generator
) -> _Pairs:
    """A sample in which every patch is as likely, so that no one large surface rules the fit."""
    position, intensity, sizes = (
        np.concatenate([image[key] for image in statistics], axis=-1)
        for key in ("position", "intensity", "region_size")
    )
    count = round(PAIR_COUNT * len(statistics) ** 0.5)
    regions = rng.choice(len(sizes), count, p=sizes / sizes.sum())
    first = rng.integers(sizes[regions])
    second = (first + rng.integers(1, np.maximum(sizes[regions], 2))) % sizes[regions]
    patches = (np.cumsum(sizes) - sizes)[regions] + np.array([first, second])

    corners = Grid.of_corners(aspect)
    x, y = position[:, patches].astype(float) * [[[corners.x.max()]], [[corners.y.max()]]]
    radii, logs = np.maximum(radius(x, y), LEAST_RADIUS), np.log(intensity[patches].astype(float))
    return _Pairs(x, y, logs[0] - logs[1], radii.max(axis=0) / radii.min(axis=0))


def _best_hypothesis(pairs: _Pairs, model: Model, reach: float, rng: np.random.Generator) -> Floats:
    """Solve random single pairs for the strength, and keep what most pairs bear out.

    A refit moves the centre only a little, so a wider region is searched in halving steps.
    """
    start, low, high = start_and_bounds(model)
    curves = np.clip(np.outer(STRENGTHS, start), low, high)
    sample = pairs.select(rng.integers(len(pairs.weight), size=HYPOTHESES))

    def discord(unknowns: Floats) -> float:
        return float(pairs.weight @ np.minimum(pairs.errors(model, unknowns) ** 2, TOLERANCE**2))

    def around(centre: Floats) -> Floats:
        candidates = np.c_[np.tile(centre, (len(curves), 1)), curves]
        solved = np.abs([sample.errors(model, unknowns) for unknowns in candidates]).argmin(axis=0)
        return min(candidates[np.unique(solved)], key=discord)

    best, step = around(np.zeros(2)), reach / 2
    while step > CENTRE_REACH / 2:
        centres = best[:2] + step * np.array(list(product((-1, 0, 1), repeat=2)))
        best, step = min(map(around, centres), key=discord), step / 2
    return best


def _refit(
    inliers: _Pairs, model: Model, unknowns: Floats, hypothesis: Floats, centre_reach: float
) -> Floats:
    if len(inliers.weight) < len(unknowns):
        raise NoEstimateError("the regions of one chromaticity agree on no fall-off")
    _, low, high = start_and_bounds(model)
    scale = np.sqrt(inliers.weight / inliers.weight.sum()) / TOLERANCE
    # Regions seldom span every radius, so what they leave open stays near the hypothesis.
    ridge = np.r_[CENTRE_RIDGE, CENTRE_RIDGE, 0, np.full(len(low) - 1, SHAPE_RIDGE)]
    reach = np.full(2, centre_reach)
    return least_squares(
        lambda moved: np.r_[scale * inliers.errors(model, moved), ridge * (moved - hypothesis)],
        unknowns,
        bounds=(np.r_[-reach, low], np.r_[reach, high]),
        max_nfev=5,
    ).x
