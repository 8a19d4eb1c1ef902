"""A profile's correction on a grid of nodes, worked out once for each frame size."""

from dataclasses import dataclass
from functools import lru_cache
from math import log2

import numpy as np

from vigpipe.optics.arrays import Floats, with_channels
from vigpipe.optics.falloff import Flat, resampled
from vigpipe.optics.geometry import Grid
from vigpipe.optics.profile import Profile, corrected_stops


@dataclass(frozen=True, eq=False)
class Nodes:
    """Float32 (row, column, 1 or channel) values at every `spacing`-th pixel, and one beyond."""

    stops: Floats
    most_stops: float
    added: Floats
    """Stray light and dark signal to take off, in stored levels above black. Empty if none."""
    spacing: int
    least_stops: float = 0.0
    """Below zero if the brightest part of the frame is darkened."""


@lru_cache(maxsize=12)
def nodes_of(profile: Profile, shape: tuple[int, int], eight_bit: bool, max_gain: float) -> Nodes:
    vignetting = profile.vignetting
    spacing = max(1, max(shape) // (250 if eight_bit else 1000))
    if isinstance(vignetting.shading, Flat) or vignetting.dark is not None:
        spacing = 1  # dust and hot pixels are part of these
    rows, columns = ((2 * np.arange(0, side + spacing, spacing) + 1) / side - 1 for side in shape)
    grid = Grid(rows, columns, shape[1] / shape[0])
    stops = with_channels(corrected_stops(profile, grid))
    if profile.normalise == "mean":  # an even scene then comes out at its old mean, mean(V)
        inside = stops[: -(-shape[0] // spacing), : -(-shape[1] // spacing)]
        stops = stops + np.log2(np.exp2(-inside).mean(dtype=float)).astype(stops.dtype)
    stops = np.minimum(stops, log2(max_gain))
    most_stops = float(stops.max())
    if np.isnan(most_stops):
        raise ValueError("the profile's fall-off is not a number")
    parts, least = [], min(float(stops.min()), 0.0)
    if vignetting.stray is not None:
        parts.append(profile.strength * vignetting.stray.values(grid)[..., None])
    if vignetting.dark is not None:
        dark = with_channels(vignetting.dark).astype(np.float32)
        parts.append(resampled(dark, grid) - profile.black_level)
    added = np.ascontiguousarray(sum(parts) if parts else np.empty((0, 0, 1)), np.float32)
    return Nodes(np.ascontiguousarray(stops, np.float32), most_stops, added, spacing, least)


@lru_cache(maxsize=12)
def gain_at(nodes: Nodes, power: float = 1, alpha_channel: int | None = None) -> Floats:
    """The gain to a power. With `alpha_channel` it is given for each channel, and 1 for that."""
    gain = np.exp2(nodes.stops * np.float32(power))
    if alpha_channel is None:
        return gain
    with_alpha = np.ones((*gain.shape[:2], alpha_channel + 1), np.float32)
    with_alpha[..., :-1] = gain
    return with_alpha
