"""Estimate the light that is added to every frame: a dark level, and uneven stray light.

A frame is I = V S + P. The fall-off V acts alike on bright and dim scenes S, while P counts for
more in dim ones. So if the dim and the bright parts of the frames pool to different surfaces,
their difference in light is V alone, and what V leaves of the dim one is P.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from vigpipe.features.gradient.cells import Cells
from vigpipe.features.gradient.noise import Pairs
from vigpipe.inference.basis import Basis
from vigpipe.inference.evidence.gradients import gradient_likelihood
from vigpipe.inference.evidence.overlaps import Points, regress
from vigpipe.inference.field import FieldFit, fit_field, lens_shapes
from vigpipe.inference.independence import scene_shares
from vigpipe.inference.likelihood import Likelihood
from vigpipe.optics.arrays import Floats, Mask

FEWEST_IMAGES, MOST_IMAGES = 6, 32
"""In each of the two classes. By trial."""
FEWEST_PAIRS = 0.15
"""The share of a frame's pairs that makes it a member of a class. By judgement."""
LEAST_CONTRAST = 1.5
"""The bright class over the dim one, for their difference to stand out. By judgement."""
CLASSES_APART = 75.0
"""A chi-square of nine trends. Its error bars are rough, so frames with no dark level reach 55."""
CLEAR = 50.0
"""A chi-square of the objects against the background. By trial."""
PLAUSIBLE = 6.63
"""A rise in that chi-square: its 99% limit, since a few objects give only a rough error bar."""
VISIBLE_STOPS = 0.03
"""2%, about the least step that the eye sees in a mosaic."""
GLARING = 0.15
"""Stray light that is this share of the dim scenes' own needs no further test. By trial."""
CLEAR_ERRORS, SURE_SHARE = 3.0, 0.15
"""Overlaps must show a level by this many standard errors, and know it to this share of the
dimmest light. By judgement."""
DOUBTED = 0.5
"""With no way to tell, this share of the dimmest light may be a dark level. By judgement."""
LEVELS = 1 - np.geomspace(1, 0.01, 60)
"""The dark levels that are tried, as shares of the background's dimmest place."""


@dataclass(frozen=True, eq=False)
class Dark:
    """In units of light, above the black level that the frames were measured with."""

    level: float = 0.0
    stray: Floats | None = None
    """Coefficients of what is added beyond the level. Its mean is zero."""
    doubt: float = 0.0
    """The share of the light left in the frame's middle that could be a further dark level."""

    def __bool__(self) -> bool:
        return bool(self.level) or self.stray is not None

    def at(self, places: Floats, basis: Basis) -> Floats | float:
        return self.level + (0 if self.stray is None else basis.at_points(places) @ self.stray)

    def taken_from(self, cells: Cells, basis: Basis) -> Cells:
        stray = 0 if self.stray is None else basis.plane(cells.brightness.shape, self.stray)
        return cells.less(np.float32(self.level) + stray)


def find_dark(
    images: Sequence[Cells],
    pairs: Sequence[Pairs],
    objects: Likelihood | None,
    points: Points | None,
    basis: Basis,
    loss: Floats,
) -> Dark:
    """By the first test that finds one. `loss` is the fall-off as pooled with no dark level."""
    verdicts = [_from_classes(images, pairs, basis, loss)]
    if objects and not any(verdicts):
        verdicts.append(_from_objects(images, objects, loss))
    if points and not any(verdicts):
        verdicts.append(_from_overlaps(points, basis, _dimmest(images)))
    if told := [each for each in verdicts if each is not None]:
        return told[-1]
    middle = _light(images, [cells.usable for cells in images], basis, loss).max()
    return Dark(doubt=min(DOUBTED * _dimmest(images) / float(middle), DOUBTED))


def _from_overlaps(points: Points, basis: Basis, most: float) -> Dark | None:
    """A level P shrinks each step by 1 − P / light, so regress on the step over the light."""
    shapes = points.design(basis) @ np.float32(lens_shapes(basis))
    ridge, level, error = np.eye(shapes.shape[2] + 1), 0.0, np.inf
    for _ in range(3):
        above = points.less(level)
        plain = regress(above, above.steps, shapes, ridge[1:, 1:], ridge[1:, 1:])
        predicted = shapes @ np.float32(plain.fit) + plain.own
        shrinking = -predicted * np.float32(most) / above.light.mean(axis=(2, 3))
        found = regress(above, above.steps, np.dstack([shrinking, shapes]), ridge, ridge[:, 1:])
        level = float(np.clip(level + most * found.fit[0], 0, 0.9 * most))
        error = most * found.errors(points.frames, ridge)[0]
    if error > SURE_SHARE * most:
        return None
    return Dark(level) if level > CLEAR_ERRORS * error else Dark()


def _from_classes(
    images: Sequence[Cells], pairs: Sequence[Pairs], basis: Basis, loss: Floats
) -> Dark | None:
    """For scenes with dim and bright parts. None if they have not."""
    flattened = [cells.stops - basis.plane(cells.stops.shape, loss) for cells in images]
    darkness = np.concatenate(
        [each[cells.usable][::7] for each, cells in zip(flattened, images, strict=True)]
    )
    middle = np.quantile(darkness, [0.1, 0.9]).mean()
    dim, bright = (
        _pool_class(images, pairs, [(each > middle) == is_dim for each in flattened], basis, loss)
        for is_dim in (True, False)
    )
    if not (dim and bright) or (bright[1] < LEAST_CONTRAST * dim[1]).any():
        return None
    if not _differ(dim[0], bright[0]):
        return Dark()

    # Adding any multiple of V to P explains the frames equally well. Take the flattest P.
    background, falloff = dim[1], bright[1] - dim[1]
    level = float(
        np.clip(
            np.polyfit(falloff, background, 1)[1], 0, min(0.9 * background.min(), _dimmest(images))
        )
    )
    stray = background - level - falloff * (background.mean() - level) / falloff.mean()
    is_glaring = np.std(stray / (background - level)) > GLARING
    is_uneven = is_glaring or _differ(_less(*dim, level), _less(*bright, level))
    return Dark(level, basis.to_coefficients @ stray if is_uneven else None)


def _from_objects(images: Sequence[Cells], objects: Likelihood, loss: Floats) -> Dark:
    """For sparse objects: the level under which the background fades as the objects do."""
    basis = objects.basis
    background = _light(images, [cells.usable for cells in images], basis, loss)

    def misfit(loss: Floats) -> float:
        return float(loss @ (objects.precision @ loss - 2 * objects.score))

    levels = LEVELS * min(background.min(), _dimmest(images))
    misfits = [misfit(basis.to_coefficients @ -np.log2(background - level)) for level in levels]
    if (
        min(misfits) > misfit(fit_field(objects).coefficients) + 2 * CLEAR
        and np.ptp(np.log2(background)) < VISIBLE_STOPS
    ):
        return Dark(float(background.mean()))  # the background holds no light at all
    level = float(levels[np.argmin(misfits)]) if misfits[0] - min(misfits) > CLEAR / 4 else 0.0
    highest = levels[np.less(misfits, min(misfits) + PLAUSIBLE)].max()
    return Dark(level, doubt=float((highest - level) / (background.max() - level)))


def _pool_class(
    images: Sequence[Cells],
    pairs: Sequence[Pairs],
    members: Sequence[Mask],
    basis: Basis,
    loss: Floats,
) -> tuple[FieldFit, Floats] | None:
    """The surface that some cells pool to, and their typical light at the basis's points."""
    inside = [
        own.layout.both(mask & cells.usable)
        for cells, own, mask in zip(images, pairs, members, strict=True)
    ]
    chosen = [index for index, mask in enumerate(inside) if mask.mean() > FEWEST_PAIRS][
        :MOST_IMAGES
    ]
    if len(chosen) < FEWEST_IMAGES:
        return None
    cells = [images[index] for index in chosen]
    own = [replace(pairs[index], trust=pairs[index].trust * inside[index]) for index in chosen]
    fit = fit_field(
        gradient_likelihood(own, basis, scene_shares(dict(enumerate(cells)), {}), start=loss)[0]
    )
    return fit, _light(cells, [members[index] for index in chosen], basis, fit.coefficients)


def _light(images: Sequence[Cells], members: Sequence[Mask], basis: Basis, loss: Floats) -> Floats:
    darkness = [
        np.median((cells.stops - basis.plane(mask.shape, loss))[mask & cells.usable])
        for cells, mask in zip(images, members, strict=True)
    ]
    return np.exp2(-np.median(darkness) - basis.to_values @ loss)


def _less(fit: FieldFit, light: Floats, level: float) -> FieldFit:
    """The surface that is left once a level is taken off its light."""
    loss, growth = -np.log2(light - level), np.mean(light / (light - level))
    return replace(
        fit, coefficients=fit.basis.to_coefficients @ loss, covariance=fit.covariance * growth**2
    )


def _dimmest(images: Sequence[Cells]) -> float:
    """No dark level lies above this."""
    return float(min(np.quantile(cells.brightness[cells.usable], 0.05) for cells in images))


def _differ(one: FieldFit, other: FieldFit) -> bool:
    basis, apart = one.basis, one.coefficients - other.coefficients
    values = basis.to_values - basis.to_values.mean(axis=0)
    to_trends = np.linalg.pinv(values @ basis.trends) @ values
    spread = to_trends @ (one.covariance + other.covariance) @ to_trends.T
    chi_square = (to_trends @ apart) @ np.linalg.solve(spread, to_trends @ apart)
    return bool(chi_square > CLASSES_APART and np.std(values @ apart) > VISIBLE_STOPS)
