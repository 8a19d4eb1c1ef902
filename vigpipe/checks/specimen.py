"""Notice a bright specimen that passes for the illumination, such as a spheroid in each well.

It looks like a strong fall-off, but for two things. It leaves most of the frame dim, where
illumination leaves only the edges so. And the frames differ in their middles, while their
backgrounds are alike. Each sign weakens the correction gradually.
"""

from dataclasses import replace

import numpy as np

from vigpipe.checks.finding import Finding, Fitted
from vigpipe.inference.decision import withheld
from vigpipe.inference.recipe import Recipe
from vigpipe.inference.sample import Sample
from vigpipe.inference.stack import CellStack
from vigpipe.optics.geometry import Grid, radius
from vigpipe.optics.profile import Profile

MEDIAN_STOPS = (0.6, 1.0)
"""The loss of half of the frame at which one scene's correction starts to weaken, and ends. A bowl
then loses 1.8 and 3 stops in the corners. Both grow with the cube root of the scenes."""
LEVELLING, UNEVENNESS = (0.45, 0.55), (1.5, 2.2)
"""The same for the median loss over the greatest, together with how many times more the middles
differ than the edges. Simulated spheroids gave 0.7 and over 2.4; real plates 0.6 and 1.1."""
DIM = (
    "most of the frame is far dimmer than its brightest part, and {} cannot tell a specimen from "
    "the illumination; add other fields of view or a flat field, or name the model `field` if the "
    "specimen is evenly bright"
)
CENTRED = (
    "the frames have a bright specimen in the middle, which cannot be told from the illumination; "
    "add empty fields of view or a flat field, or name the model `field` if there is none"
)


def find(sample: Sample, finding: Finding, recipe: Recipe) -> tuple[Sample, Finding]:
    if sample.instrument == "camera" or recipe.model != "auto":
        return sample, finding
    stack = CellStack.of(list(sample.usable.values()), sample.shares)
    mean = stack.light.sum(axis=0) / np.maximum(stack.measured.sum(axis=0), 1)
    filled = np.where(stack.measured, stack.light, mean)
    frames = np.array([stack.smoothed(each) for each in filled[:24]])
    grid = Grid.of_pixels(stack.shape, sample.aspect)
    edges = np.abs(np.median(frames[:, radius(grid.x, grid.y) > 0.65], axis=1)) + stack.least_noise
    frames *= np.median(edges) / edges[:, None, None]
    typical = np.median(frames, axis=0)
    encoding = sample.encoding
    shared = np.array([typical, np.median(np.abs(frames - typical), axis=0)])
    shared *= encoding.white(sample.dtype) - encoding.black_level
    shared[0] += encoding.black_level
    return sample, replace(finding, shared=shared)


def limit(profile: Profile, fitted: Fitted) -> Profile:
    """A microscopist puts the specimen in the middle, where it looks like a strong fall-off."""
    pooled = fitted.pooled
    if fitted.finding.shared is None or pooled.camera or pooled.overlaps or not profile.strength:
        return profile
    typical, departure = fitted.finding.shared
    grid = Grid.of_pixels(typical.shape, profile.vignetting.aspect)
    floor = np.ptp(typical) / 100 + 1e-30
    seen = -np.log2(np.maximum(typical - min(profile.black_level, 0), floor))
    median, most = np.quantile(seen, [0.5, 0.95]) - np.quantile(seen, 0.01)
    found = np.median(profile.vignetting.stops(grid))
    dimming = max(median / pooled.scenes, found / pooled.scenes ** (1 / 3))

    # A dark level that makes most of the frame dim may be the specimen's plain background.
    level = profile.black_level * np.interp(found, MEDIAN_STOPS, (1, 0))
    r, change = radius(grid.x, grid.y), departure / np.maximum(typical - level, floor)
    unevenness = np.median(change[r < 0.4]) / (np.median(change[r > 0.65]) + 1e-9)
    scenes = "one scene" if pooled.scenes < 2 else f"{pooled.scenes:.0f} scenes"
    doubts = {
        DIM.format(scenes): np.interp(dimming, MEDIAN_STOPS, (0, 1)),
        CENTRED: np.interp(median / (most + 1e-9), LEVELLING, (0, 1))
        * np.interp(unevenness, UNEVENNESS, (0, 1)),
    }
    reason = max(doubts, key=doubts.__getitem__)
    if not (doubt := float(doubts[reason])):
        return profile
    return replace(withheld(profile, reason), strength=profile.strength * (1 - doubt))
