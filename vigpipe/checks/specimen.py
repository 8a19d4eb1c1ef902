"""Notice a bright specimen in the middle of every frame, such as a spheroid in each well.

It looks like a strong fall-off, but for two things. The loss levels off, where a lens's grows
fastest; and the frames differ in their middles, while their backgrounds are alike.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from vigpipe.checks.finding import Finding, Fitted
from vigpipe.features.gradient.cells import Cells
from vigpipe.inference.decision import withheld
from vigpipe.inference.group import FEW_SCENES
from vigpipe.inference.recipe import Recipe
from vigpipe.inference.sample import Sample
from vigpipe.optics.arrays import Floats
from vigpipe.optics.geometry import radius
from vigpipe.optics.profile import Profile

FEWEST_FRAMES, LEAST_STOPS = 4, 0.2
MOST_OUTER_SHARE, LEAST_UNEVENNESS = 0.3, 3.0
"""The share of the loss that lies past 0.6 of the radius, and how many times more the middles
differ than the edges. Simulated spheroids gave under 0.3 and over 3.8; real tiles over 0.5 and
under 2."""
SPECIMEN_STOPS = 1.5
"""One view of a specimen that seems to lose more is likelier to be bright itself. By judgement."""
ONE_SPECIMEN = (
    "the frames show one scene, whose own brightness cannot be told from the illumination; "
    "add other fields of view or a flat field, or name the model `field` if it is evenly bright"
)
CENTRED_SPECIMEN = (
    "the frames have a bright specimen in the middle, which cannot be told from the illumination; "
    "add empty fields of view or a flat field"
)


def find(sample: Sample, finding: Finding, recipe: Recipe) -> tuple[Sample, Finding]:
    found = has_centred_specimen(list(sample.usable.values()), sample.aspect)
    return sample, replace(finding, has_specimen=found)


def limit(profile: Profile, fitted: Fitted) -> Profile:
    """A microscopist puts the specimen in the middle, where it looks like a strong fall-off."""
    pooled = fitted.pooled
    if fitted.recipe.model != "auto" or pooled.camera or pooled.overlaps:
        return profile
    if pooled.scenes < FEW_SCENES and replace(profile, strength=1.0).corner_stops > SPECIMEN_STOPS:
        return withheld(profile, ONE_SPECIMEN)
    if fitted.finding.has_specimen and not pooled.has_dark_level:
        return withheld(profile, CENTRED_SPECIMEN)
    return profile


def has_centred_specimen(images: Sequence[Cells], aspect: float) -> bool:
    alike = [each for each in images if each.usable.shape == images[0].usable.shape]
    if len(alike) < FEWEST_FRAMES:
        return False
    grid = alike[0].grid(aspect)
    r = radius(grid.x, grid.y)
    stops = np.array([each.stops for each in alike])
    seen = np.mean([each.usable for each in alike], axis=0) > 0.9

    def ring(planes: Floats, inner: float, outer: float) -> Floats:
        cells = planes[..., seen & (inner <= r) & (r < outer)]
        return np.median(cells, axis=-1) if cells.size else np.full(planes.shape[:-2], np.nan)

    stops -= ring(stops, 0.65, 1)[:, None, None]
    typical = np.median(stops, axis=0)
    departure = np.median(np.abs(stops - typical), axis=0)
    middle, between, corner = (ring(typical, *each) for each in ((0, 0.2), (0.55, 0.7), (0.85, 1)))
    return bool(
        corner - middle > LEAST_STOPS
        and corner - between < MOST_OUTER_SHARE * (corner - middle)
        and ring(departure, 0, 0.4) > LEAST_UNEVENNESS * ring(departure, 0.65, 1)
    )
