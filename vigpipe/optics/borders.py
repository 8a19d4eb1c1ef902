"""Find the parts of a frame that no light reached: outside a fisheye's circle, or a border."""

import numpy as np

from vigpipe.optics.arrays import Floats, Mask
from vigpipe.optics.transfer import Encoding

BLACK = 0.06
"""Black is below this share of the picture's bright values, in stored levels."""
EDGE_CONTRAST = 3.0
"""A border ends in a step at least this many times the black threshold; fall-off has no step."""
EDGE_PX = 4


def black_border(peak: Floats, encoding: Encoding) -> Mask:
    """Where a thumbnail's brightest channel, `peak`, lies in a black surround.

    A surround holds all four corners, is reached from the frame's edge without crossing
    anything bright, and mostly ends in a sharp step. A dark scene seldom does all three.
    """
    nothing = np.zeros(peak.shape, bool)
    if min(peak.shape) < 8 * EDGE_PX:
        return nothing
    corners = peak[[0, 0, -1, -1], [0, -1, 0, -1]]
    # A shortcut for most frames: under such a curve, black is darker still in light.
    if encoding.curve.gamma >= 1 and corners.max() > 2 * BLACK * peak[::8, ::8].max() > 0:
        return nothing
    sparse = np.nan_to_num(peak[::8, ::8], posinf=0, neginf=0)
    bright = encoding.curve.encode(np.quantile(sparse, [0.9]))
    black, lit = encoding.curve.decode(bright * BLACK * np.array([1, EDGE_CONTRAST]))
    if not (corners < black).all():
        return nothing

    dark, border, steps = peak < black, nothing.copy(), []
    for turns in range(4):
        run = np.logical_and.accumulate(np.rot90(dark, turns), axis=1)
        np.rot90(border, turns)[run] = True
        depth = run.sum(axis=1)
        ending = np.flatnonzero((depth > 0) & (depth < run.shape[1] - EDGE_PX))
        steps.append(np.rot90(peak, turns)[ending, depth[ending] + EDGE_PX] > lit)
    sharp = np.concatenate(steps)
    inside_is_lit = dark[~border].mean() < 0.5 if not border.all() else False
    return border if sharp.size and sharp.mean() > 0.6 and inside_is_lit else nothing
