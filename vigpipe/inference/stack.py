"""A group's frames on one grid of cells, and the background that lies under their objects."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy  # its submodules are slow to load, and then load only when used

from vigpipe.features.gradient.cells import Cells
from vigpipe.optics.arrays import Floats, Integers, Mask

MOST_FRAMES = 64
"""More add little: a field from this many photos is right to under 0.01 stops."""


@dataclass(frozen=True, eq=False)
class CellStack:
    """Planes are (frame, row, column), in units of light, which may be negative."""

    cells: Sequence[Cells]
    shares: Floats
    """How much of a scene each frame is."""
    kept: list[int]
    """Each frame's place among the images that it was chosen from."""

    @classmethod
    def of(cls, images: Sequence[Cells], shares: Floats) -> "CellStack":
        """Of the images with the commonest grid, those that are worth most."""
        shape = Counter(each.brightness.shape for each in images).most_common(1)[0][0]
        alike = [i for i in np.argsort(-shares, kind="stable") if images[i].usable.shape == shape]
        kept = alike[:MOST_FRAMES]
        # Where views of one scene were left out, the rest stand for it.
        worth = np.minimum(shares[kept] * shares[alike].sum() / shares[kept].sum(), 1)
        return cls([images[index] for index in kept], worth, kept)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.cells[0].brightness.shape

    @property
    def scenes(self) -> float:
        return float(self.shares.sum())

    @property
    def window(self) -> int:
        """Cells across the largest thing that counts as an object: an eighth of the frame."""
        return min(max(self.shape) // 8, min(self.shape) // 2) | 1

    @cached_property
    def light(self) -> Floats:
        return np.array([each.brightness for each in self.cells], np.float32)

    @cached_property
    def measured(self) -> Mask:
        return self.light != 0

    @cached_property
    def seen(self) -> Mask:
        """(row, column): the cells that most frames have measured."""
        count = self.measured.sum(axis=0)
        return count > count.max() / 2

    @cached_property
    def noise(self) -> Floats:
        """The scatter of each cell's pixels about a plane."""
        return np.abs(self.light) * np.array([each.roughness for each in self.cells])

    @cached_property
    def least_noise(self) -> float:
        """That of the quietest cells, and never zero."""
        return float(np.quantile(self.noise[self.measured][::5], 0.1)) + 1e-6 * float(
            self.light.max()
        )

    @cached_property
    def typical(self) -> Floats:
        """(row, column): the light of the dimmer scenes, in which a dark level counts most."""
        return self.smoothed(self.lower_mean(self.light))

    @cached_property
    def backgrounds(self) -> Floats:
        """Each frame without its bright objects: a morphological opening, which keeps slopes."""
        lowest = np.pad(self._window_minima(self.light), self._margins, constant_values=-np.inf)
        lowest[lowest == np.inf] = -np.inf
        opened = scipy.ndimage.maximum_filter(lowest, self.window, axes=(1, 2))
        return np.where(self.measured, opened, 0)

    @cached_property
    def background(self) -> Floats:
        """(row, column): the background that the frames share."""
        lowest = self.smoothed(self.lower_mean(self.backgrounds))
        # An opening sinks into noise by twice what `typical` does. In cells of 3 × 3 pixels, which
        # are the smallest, that is about their `quiet_variance`'s root.
        sunk = np.sqrt(self.smoothed(self.quiet_variance))
        return lowest + np.minimum(2 * (self.typical - lowest), sunk)

    @cached_property
    def quiet_variance(self) -> Floats:
        """(row, column): of the pixels, in the frames that are plainest there."""
        return self.lower_mean(self.noise**2)

    @cached_property
    def background_error(self) -> Floats:
        """(row, column): one draw of its error, from two halves of the frames."""
        if len(self.cells) < 2:
            return self.background - self.background.mean()
        order = np.argsort(self.backgrounds.sum(axis=(1, 2)))
        one, other = (self.lower_mean(self.backgrounds, order[first::2]) for first in (0, 1))
        return self.smoothed(np.where((one != 0) & (other != 0), one - other, 0) / 2)

    def lower_mean(self, planes: Floats, frames: Integers | slice = slice(None)) -> Floats:
        """At each cell, the mean over the lowest third of the frames.

        If the planes are V S + P, then so is this, with one S for the whole frame.
        """
        measured = self.measured[frames]
        sums = np.cumsum(np.sort(np.where(measured, planes[frames], np.inf), axis=0), axis=0)
        count = (measured.sum(axis=0) + 2) // 3
        total = np.take_along_axis(sums, count[None] - 1, 0)[0]
        return np.where(count > 0, total, 0) / np.maximum(count, 1)

    def smoothed(self, plane: Floats) -> Floats:
        """Over about a cell each way. Cells that were not seen take their nearest's value."""
        nearest = scipy.ndimage.distance_transform_edt(~self.seen, return_indices=True)[1]
        return scipy.ndimage.gaussian_filter(plane[tuple(nearest)], 1, mode="nearest")

    def lowest_around(self, planes: Floats) -> Floats:
        """The least value near each cell. At the frame's edge, the window moves inward."""
        return np.pad(self._window_minima(planes), self._margins, "edge")

    @property
    def _margins(self) -> list[tuple[int, int]]:
        return [(0, 0), *[(self.window // 2, self.window // 2)] * 2]

    def _window_minima(self, planes: Floats) -> Floats:
        """For each window that lies wholly inside the frame."""
        planes, inside = np.where(self.measured, planes, np.inf), self.window // 2
        lowest = scipy.ndimage.minimum_filter(planes, self.window, axes=(1, 2))
        return lowest[:, inside : -inside or None, inside : -inside or None]
