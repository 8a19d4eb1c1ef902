"""A profile at every pixel: the flat field to divide by, and the dark field to subtract first."""

import numpy as np

from vigpipe.exchange.documents import Exported
from vigpipe.exchange.lens import LensProfile
from vigpipe.exchange.refit import SampledLoss
from vigpipe.optics.arrays import Floats, with_channels
from vigpipe.optics.falloff import resampled
from vigpipe.optics.geometry import Grid
from vigpipe.optics.transfer import parse_transfer

REFERENCE_LIGHT = 0.5
"""Where dividing encoded values is made exact: about a slide's background."""


def for_stored_values(sample: SampledLoss) -> tuple[Floats, Floats, Exported]:
    """(y, x, colour) flat and dark fields, for a program that does not decode the values."""
    source, profile, warnings = sample.source, sample.source.profile, []
    flat = with_channels(profile.falloff(source.shape))
    if profile.transfer != "linear":
        encode = parse_transfer(profile.transfer).encode
        flat = encode(REFERENCE_LIGHT * flat) / encode(np.array(REFERENCE_LIGHT))
        warnings.append(
            f"the images are encoded as {profile.transfer}, so dividing their values is exact only "
            "in the brighter tones"
        )
    shape = *source.shape, max(source.colours, flat.shape[2])
    flat, dark = (np.broadcast_to(each, shape).astype(np.float32) for each in (flat, _dark(source)))
    return flat, dark, Exported(sample, sample.stops, warnings, is_for_these_images=True)


def _dark(source: LensProfile) -> Floats:
    """In stored levels, with the black level in it."""
    profile, grid = source.profile, Grid.of_pixels(source.shape)
    frame, stray = profile.vignetting.dark, profile.vignetting.stray
    dark = np.full((1, 1, 1), profile.black_level)
    if frame is not None:
        dark = resampled(with_channels(frame).astype(np.float32), grid)
    return dark if stray is None else dark + profile.strength * stray.values(grid)[..., None]
