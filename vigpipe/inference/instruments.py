"""A camera and a microscope are two sets of priors. Tags choose one, and else the frames do."""

from dataclasses import dataclass

import numpy as np

from vigpipe.features.gradient.cells import Cells
from vigpipe.features.gradient.noise import Pairs
from vigpipe.inference.evidence.levels import student
from vigpipe.inference.sample import Sample
from vigpipe.optics.arrays import Floats
from vigpipe.optics.geometry import Grid
from vigpipe.optics.trends import trends


@dataclass(frozen=True)
class Instrument:
    name: str
    geometry_odds: tuple[float, float, float, float]
    """The prior chance that a round fall-off is centred, nearly so, off centre or elliptical."""
    field_odds: float
    """The prior odds of a field against a round fall-off."""
    least_misfit_stops: float
    """A round fall-off that is this near to the field serves as well, and can be exported."""
    scenes: tuple[tuple[float, tuple[float, ...], tuple[float, ...]], ...]
    """Each kind of scene's prior chance, and the means and spreads of its `_features`."""


# The features were read from a dozen real and simulated sets of each instrument.
CAMERA = Instrument(
    "camera",
    geometry_odds=(0.6, 0.398, 0.0015, 0.0005),
    field_odds=0.001,
    least_misfit_stops=0.08,  # twice what real surveys miss a curve by
    scenes=(
        (0.9, (-2.2, 3.5, 0.25), (1.2, 1.2, 0.4)),  # everyday and aerial photos
        (0.1, (-5.5, 1.5, 0.5), (1.5, 0.7, 0.5)),  # nothing but crops, water or sky
    ),
)
MICROSCOPE = Instrument(
    "microscope",
    geometry_odds=(0.45, 0.3, 0.21, 0.04),
    field_odds=1.0,
    least_misfit_stops=0.015,
    scenes=(
        (0.8, (-6.0, 3.3, -0.5), (2.2, 1.1, 0.5)),  # slides and sheets
        (0.2, (-4.0, 4.0, 0.0), (1.5, 2.5, 2.5)),  # fluorescence
    ),
)
INSTRUMENTS = {each.name: each for each in (CAMERA, MICROSCOPE)}
PHOTO_ODDS, MEASUREMENT_ODDS = 0.3, 300.0
"""Of a microscope, for images that are gamma-encoded or name a camera body, and for the rest. A
mosaic of shifted frames multiplies them by the second. By judgement."""


def likelier(microscope_chance: float) -> Instrument:
    return MICROSCOPE if microscope_chance > 0.5 else CAMERA


def microscope_chance(sample: Sample) -> float:
    if sample.instrument in INSTRUMENTS:
        return float(sample.instrument == MICROSCOPE.name)
    if sample.has_perspective:
        return 0.0
    odds = PHOTO_ODDS if sample.is_picture or sample.tagged_camera else MEASUREMENT_ODDS
    odds *= MEASUREMENT_ODDS if sample.moved else 1
    scenes = float(sample.shares.sum())
    if scenes > 1:
        features = _features(sample)
        ratio = _likelihood(MICROSCOPE, features) / _likelihood(CAMERA, features)
        odds *= ratio ** (1 - 1 / scenes)  # a few scenes may be alike by chance
    return odds / (1 + odds)


def _likelihood(instrument: Instrument, features: Floats) -> float:
    """A mixture over its kinds of scene, in which each feature has a Student distribution."""
    total = 0.0
    for chance, means, spreads in instrument.scenes:
        z = (features - means[: len(features)]) / spreads[: len(features)]
        total += chance * np.prod(student(z) / spreads[: len(z)])
    return float(total)


def _features(sample: Sample) -> Floats:
    """In stops: how far the frames' own lighting differs, how much smoother their plain parts are
    than their busy ones, and for colour how green they are. Exposure changes none of them."""
    every = list(sample.usable.values())
    images = [every[index] for index in np.argsort(-sample.shares, kind="stable")[:12]]
    lighting = np.array([_lighting(each, sample.aspect) for each in sample.pairs(images)])
    first, second = np.triu_indices(len(images), 1)
    apart = np.median(np.abs(lighting[first] - lighting[second]), axis=0)
    unevenness = np.log2(np.mean(apart**2) + 1e-6) / 2
    return np.r_[unevenness, np.median([_look(each) for each in images], axis=0)]


def _lighting(pairs: Pairs, aspect: float) -> Floats:
    """One image's bowl and tilts."""
    shapes = trends(Grid.of_pixels(pairs.layout.shape, aspect))[..., [0, 3, 4]].astype(np.float32)
    design, weights = pairs.layout.differences(shapes), pairs.trust
    for _ in range(5):
        weighted = design.T * weights
        amounts = np.linalg.solve(weighted @ design + np.eye(3), weighted @ pairs.difference)
        weights = pairs.weights(shapes @ amounts)
    return amounts


def _look(cells: Cells) -> list[float]:
    roughness = (cells.roughness + cells.level_step / 3)[cells.usable] + 1e-6
    plain, busy = np.log2(np.quantile(roughness, [0.1, 0.95]))
    colour = cells.chroma[cells.usable].mean(axis=0)
    return [busy - plain, *([colour @ (-0.5, 1, -0.5)] if len(colour) == 3 else [])]
