"""Find how one frame lies on another: by features for a camera, by correlation for a stage."""

from functools import lru_cache

import cv2
import numpy as np

from vigpipe.features.overlap.hamming import two_nearest
from vigpipe.features.overlap.view import View
from vigpipe.optics.arrays import Floats, Integers, Pixels

RATIO = 0.85
"""The nearest descriptor's distance over the next one's (Lowe 2004)."""
FEWEST_INLIERS = 12
INLIER_PX = 3.0
STILL_PX = 1.0
"""A feature that moves less is burnt-in text, dust, or part of a fixed camera's scene."""
MOST_ZOOM = 2.5
LEAST_OVERLAP = 0.03
"""Of a tile's area. Stages usually leave 5 to 20%."""
CLEAR_PEAK = 7.5
"""Standard deviations. The highest of 250,000 shifts reaches about 5 by chance."""


def homography(first: View, second: View) -> Floats | None:
    """The plane that most moving features lie on, from `first`'s pixels to `second`'s."""
    (here, ours), (there, theirs) = first.features, second.features
    if min(len(here), len(there)) < FEWEST_INLIERS:
        return None
    distances, nearest = two_nearest(ours.view(np.uint64), theirs.view(np.uint64))
    there = there[nearest]
    moving = np.hypot(*(here - there).T) > STILL_PX
    kept = moving & (distances[:, 0] < RATIO * distances[:, 1])
    if kept.sum() < FEWEST_INLIERS:
        return None
    matrix, inliers = cv2.findHomography(
        here[kept], there[kept], cv2.USAC_FAST, INLIER_PX, maxIters=1000
    )
    if matrix is None or inliers.sum() < FEWEST_INLIERS:
        return None
    return matrix if _is_plausible(matrix, here[kept][inliers.ravel() > 0].mean(axis=0)) else None


def shift(first: View, second: View) -> Floats | None:
    """A pure shift as a homography, from the peak of the two frames' cross-correlation."""
    if first.size != second.size:
        return None
    width, height = first.size
    padded = [
        cv2.copyMakeBorder(each.detail, 0, height, 0, width, cv2.BORDER_CONSTANT)
        for each in (first, second)
    ]
    spectra = [cv2.dft(each, nonzeroRows=height) for each in padded]
    product = cv2.mulSpectrums(spectra[1], spectra[0], 0, conjB=True)
    down, across, weights, possible = _shifts(width, height)
    scores = cv2.idft(product, flags=cv2.DFT_REAL_OUTPUT) * weights
    x, y = cv2.minMaxLoc(scores)[3]
    overall = cv2.meanStdDev(scores, mask=possible)[1].item()
    if scores[y, x] <= CLEAR_PEAK * max(overall, scores[y].std(), scores[:, x].std()):
        return None
    return np.array([[1.0, 0, across[x]], [0, 1, down[y]], [0, 0, 1]])


@lru_cache(maxsize=8)
def _shifts(width: int, height: int) -> tuple[Integers, Integers, Floats, Pixels]:
    """In a transform's order: the shifts, what evens out their noise, and the possible ones."""
    down, across = (np.fft.ifftshift(np.arange(-side, side)) for side in (height, width))
    share = np.outer(1 - abs(down) / height, 1 - abs(across) / width)
    # Dust and the sensor's pattern match at no shift, and its rows and columns along the axes.
    possible = (share > LEAST_OVERLAP) & (share < 0.9)
    weights = (possible / np.sqrt(share + 1e-6)).astype(np.float32)
    return down, across, weights, possible.astype(np.uint8)


def is_shift(matrix: Floats, size: tuple[int, int]) -> bool:
    """Whether all four corners move alike, as on a microscope's stage."""
    corners = np.array([[(0, 0), (size[0], 0), size, (0, size[1])]], float)
    moves = (cv2.perspectiveTransform(corners, matrix) - corners)[0]
    return bool(np.ptp(moves, axis=0).max() < INLIER_PX)


def _is_plausible(matrix: Floats, place: Floats) -> bool:
    """Near `place` it neither mirrors the scene nor changes its size too much."""
    moved = cv2.perspectiveTransform(place + np.array([[(0, 0), (1, 0), (0, 1)]], float), matrix)[0]
    jacobian = moved[1:] - moved[0]
    if not np.isfinite(jacobian).all() or np.linalg.det(jacobian) <= 0:
        return False
    return bool(np.abs(np.log(np.linalg.svdvals(jacobian))).max() < np.log(MOST_ZOOM))
