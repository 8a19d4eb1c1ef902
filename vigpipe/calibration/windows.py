"""Which pixels of a calibration frame lie behind a binned image, or one of a sensor's region."""

from typing import NamedTuple

from vigpipe.calibration.frames import Shot
from vigpipe.io.frames import Tags
from vigpipe.optics.arrays import Floats
from vigpipe.state.groups import GroupKey


class Window(NamedTuple):
    """The part of a calibration frame that an image shows, in the calibration frame's pixels."""

    top: int
    left: int
    height: int
    width: int
    binning: int = 1

    def cut(self, values: Floats) -> Floats:
        """From (y, x, channel)."""
        part, n = values[self.top :, self.left :][: self.height, : self.width], self.binning
        return part.reshape(self.height // n, n, self.width // n, n, -1).mean(axis=(1, 3))


def window_of(
    shot: Shot, tags: Tags, key: GroupKey, shape: tuple[int, ...], *, is_dark: bool
) -> Window | None:
    """For an image with these tags and this shape. None unless the frame surely covers it."""
    whole, theirs = Window(0, 0, shot.shape[0], shot.shape[1]), shot.tags
    if not (tags.binning or tags.region):
        # A camera's photos may have been resized. An instrument's smaller frame is a region.
        is_photo = tags.focal_length or tags.lens or (tags.camera and key.transfer != "linear")
        is_resized = is_photo and not is_dark and shot.key.aspect == key.aspect
        return whole if shot.shape == shape or is_resized else None
    if shot.shape == shape and not (theirs.binning or theirs.region):
        return whole

    own_bin, their_bin = int(tags.binning or 1), int(theirs.binning or 1)
    if is_dark and own_bin != their_bin:  # the offset is added once, however many are binned
        return None
    height, width = (side * own_bin / their_bin for side in shape)
    left = top = 0.0
    if tags.region and theirs.region:
        corners = zip(tags.region.split(), theirs.region.split(), strict=True)
        left, top = ((int(own) - int(their)) / their_bin for own, their in corners)
    elif (height, width) != shot.shape or (
        own_bin != their_bin and (tags.region or theirs.region) not in ("", "0 0")
    ):
        return None  # with no region for one of them, both must show the whole sensor
    if min(top, left) < 0 or top + height > shot.shape[0] or left + width > shot.shape[1]:
        return None
    binning = 1 if own_bin % their_bin else own_bin // their_bin
    return Window(int(top), int(left), int(height), int(width), binning)
