"""Two overlapping frames laid on each other, before and after: fall-off shows as a step."""

import numpy as np

from vigpipe.optics.arrays import Floats, Mask
from vigpipe.optics.tone import ToneCurve
from vigpipe.report.pairs import Pair, pair_of
from vigpipe.report.pictures import TALLEST_PX, WIDEST_PX, fit_into
from vigpipe.report.samples import Correction, load_example
from vigpipe.state.summary import GroupResult
from vigpipe.state.workspace import Workspace

MARGIN = 0.3
"""How much is shown around the overlap, in half-frames."""
BACKGROUND = 0.02


def draw_seam(result: GroupResult, correction: Correction, workspace: Workspace) -> Pair | None:
    """None if the group has no held-out overlap, or its previews have gone."""
    if not result.seam:
        return None
    sampled = {each.statistics: each for each in result.group.sample}
    first, second = (
        load_example(sampled[name], workspace) if name in sampled else None
        for name in result.seam["frames"]
    )
    if not (first and second and first.is_drawable and second.is_drawable):
        return None
    matrix = np.array(result.seam["matrix"])
    here, aspect = _canvas(matrix, result.group.key.aspect)
    there, tone = _mapped(here, matrix), correction.profile.vignetting.tone or ToneCurve()
    frames = zip(*map(correction.before_and_after, (first, second)), strict=True)
    joined = [_joined(_read(under, here), _read(over, there), tone) for under, over in frames]
    lights = [np.nan_to_num(light / first.white, nan=BACKGROUND) for light in joined]
    return pair_of(f"{second.path} on {first.path}", lights, aspect)


def _canvas(matrix: Floats, aspect: float) -> tuple[Floats, float]:
    """(y, x, 2) places around the overlap, in the first frame's half-frames; and their aspect."""
    across = np.linspace(-1 - MARGIN, 1 + MARGIN, 105)
    places = np.dstack(np.meshgrid(across, across))
    in_first, in_second = _is_inside(places), _is_inside(_mapped(places, matrix))
    shared = places[in_first & in_second] if (in_first & in_second).any() else places[in_first]
    either = places[in_first | in_second]
    left, top = np.maximum(shared.min(axis=0) - MARGIN, either.min(axis=0))
    right, bottom = np.minimum(shared.max(axis=0) + MARGIN, either.max(axis=0))
    aspect *= (right - left) / (bottom - top)
    height, width = fit_into(TALLEST_PX, WIDEST_PX, aspect)
    x, y = np.meshgrid(np.linspace(left, right, width), np.linspace(top, bottom, height))
    return np.dstack([x, y]), aspect


def _mapped(places: Floats, matrix: Floats) -> Floats:
    """Through a homography. NaN beyond its horizon."""
    mapped = places @ matrix[:, :2].T + matrix[:, 2]
    depth = mapped[..., 2:]
    return mapped[..., :2] / np.where(depth * matrix[2, 2] > 0, depth, np.nan)


def _is_inside(places: Floats) -> Mask:
    return np.abs(places).max(axis=2) <= 1


def _read(light: Floats, places: Floats) -> Floats:
    """The nearest pixel to each place. NaN outside the frame."""
    inside = _is_inside(places)
    size = np.array(light.shape[1::-1])
    x, y = np.minimum((places[inside] + 1) / 2 * size, size - 1).astype(int).T
    seen = np.full((*inside.shape, light.shape[2]), np.nan, np.float32)
    seen[inside] = light[y, x]
    return seen


def _joined(under: Floats, over: Floats, tone: ToneCurve) -> Floats:
    """`over` is given the exposure of `under`, by the median of their ratio where both are lit."""
    lower, upper = tone.undo(under), tone.undo(over)
    shared = (lower > 0) & (upper > 0)
    exposure = np.median(lower[shared] / upper[shared]) if shared.any() else 1.0
    return np.where(np.isnan(over), under, tone.apply(upper * exposure))
