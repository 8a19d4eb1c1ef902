"""Hold back a lone estimate that would blow much of its photo.

A lens's fall-off, once taken out, leaves a photo as it was exposed. An estimate that takes much of
it past white has more likely mistaken the scene for the lens, and one scene cannot tell which.
"""

from dataclasses import replace
from math import log2

import numpy as np

from vigpipe.checks.finding import Finding, Fitted
from vigpipe.inference.group import FEW_SCENES
from vigpipe.inference.recipe import Recipe
from vigpipe.inference.sample import Sample
from vigpipe.optics.arrays import Floats, with_channels
from vigpipe.optics.gain import MAX_GAIN
from vigpipe.optics.geometry import Grid
from vigpipe.optics.profile import Profile, corrected_stops

MOST_OVERFLOW = 0.03
"""The share of a frame that a lone estimate may take clearly past white."""
CLEAR_STOPS = 0.15
"""An estimate that is right brings a blown sky back to about white, and not exactly to it."""


def find(sample: Sample, finding: Finding, recipe: Recipe) -> tuple[Sample, Finding]:
    is_lone = sample.shares.sum() < FEW_SCENES
    return sample, replace(finding, lone_frame=_shown_light(sample) if is_lone else None)


def limit(profile: Profile, fitted: Fitted) -> Profile:
    shown = fitted.finding.lone_frame
    if shown is None or fitted.pooled.overlaps:
        return profile
    return _held_back(profile, shown)


def _shown_light(sample: Sample) -> Floats | None:
    """(row, column, channel) of its first frame, 1 at white. None for floats, which have no top."""
    if sample.dtype.kind == "f":
        return None
    cells, encoding = next(iter(sample.usable.values())), sample.encoding
    white = min(sample.white_level or np.inf, encoding.white(sample.dtype))
    light = cells.brightness[..., None] * np.exp2(cells.chroma)
    return light / encoding.light(np.array(white), sample.dtype)


def _held_back(profile: Profile, shown: Floats) -> Profile:
    """With no more strength than a frame of this `_shown_light` has room for."""
    vignetting = profile.vignetting
    light = vignetting.tone.undo(shown) if vignetting.tone else shown
    room = CLEAR_STOPS - np.log2(np.clip(light, 1e-30, 1))
    gain = with_channels(corrected_stops(profile, Grid.of_pixels(shown.shape, vignetting.aspect)))
    # The share of its gain that each cell can take.
    shares = np.where(room < log2(MAX_GAIN), room / np.maximum(gain, 1e-9), np.inf).min(axis=2)
    share = float(np.quantile(np.minimum(shares, 1), MOST_OVERFLOW))
    if round(share, 2) >= 1:
        return profile
    strength = profile.strength * share
    reason = (
        f"one scene's estimate would blow {np.mean(shares < 1):.0%} of the image, so "
        f"{strength:.0%} of the estimated loss is corrected"
    )
    return replace(profile, strength=strength, reason=reason)
