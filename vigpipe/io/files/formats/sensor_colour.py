"""From a sensor's white-balanced colours to linear sRGB, without losing what the sensor held."""

import numpy as np

from vigpipe.optics.arrays import Floats

SATURATED = 0.99
"""Of a channel's limit. Demosaicing leaves a blown patch a little under it."""
_ROWS = 128
_SRGB_TO_XYZ = np.array(
    [[0.412453, 0.357580, 0.180423], [0.212671, 0.715160, 0.072169], [0.019334, 0.119193, 0.950227]]
)


def matrix_to_srgb(xyz_to_sensor: Floats) -> Floats:
    """The colour matrix that takes balanced white to white, worked out as LibRaw does."""
    to_sensor = xyz_to_sensor @ _SRGB_TO_XYZ
    return np.linalg.inv(to_sensor / to_sensor.sum(axis=1, keepdims=True))


def neutralise_blown(pixels: Floats, limits: Floats) -> None:
    """Raise each saturated channel to the dimmest sound one, in place.

    After white balance the channels saturate at different `limits`, green first, so a blown cloud
    would turn magenta. Channels that did not saturate are left alone.

    >>> cloud_and_sky = np.array([[[1.3, 1.0, 1.4], [0.6, 0.9, 1.4]]])
    >>> neutralise_blown(cloud_and_sky, np.array([2.0, 1.0, 1.5]))
    >>> cloud_and_sky.tolist()
    [[[1.3, 1.3, 1.4], [0.6, 0.9, 1.4]]]
    """
    for top in range(0, len(pixels), _ROWS):
        strip = pixels[top : top + _ROWS]
        saturated = strip >= (SATURATED * limits).astype(pixels.dtype)
        blown = saturated[..., 0] | saturated[..., 1] | saturated[..., 2]
        dimmest = np.where(saturated[blown], limits.max(), strip[blown]).min(axis=1, keepdims=True)
        strip[blown] = np.maximum(strip[blown], dimmest)


def apply_matrix(pixels: Floats, matrix: Floats) -> None:
    """In place. Colours outside sRGB get negative values."""
    for top in range(0, len(pixels), _ROWS):
        pixels[top : top + _ROWS] = pixels[top : top + _ROWS] @ matrix.T.astype(pixels.dtype)
