"""What each dimension of an array stands for, by its name."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias, TypeVar

import numpy as np

from vigpipe.optics.arrays import Pixels

T = TypeVar("T")

Index: TypeAlias = tuple[int, ...]
Dims: TypeAlias = Mapping[str, str | Sequence[str]]
"""The config's `dims`: the user's own names for image, y, x, channel and band."""
Labels: TypeAlias = Callable[[str], Sequence[str]]
"""From a dimension's name to the values of its coordinate, if it has one."""

_PLANES = [
    ("y", "x"),
    *((y, x) for y in ("row", "rows") for x in ("col", "cols", "column", "columns")),
    ("height", "width"),
    ("h", "w"),
    ("line", "sample"),
    ("line", "pixel"),
    ("ny", "nx"),
]
"""In order of trust: beside y and x, `row` and `column` are a plate's."""
_BANDS = {"band", "bands", "wavelength", "wavelengths", "stain", "stains", "marker", "filter"}
_CHANNELS = {"channel", "channels", "c", "ch", "chan"}
"""Stains to a microscopist, and colours to a photographer."""
_COLOURS = {"rgb", "rgba", "colour", "color", "colours", "colors"}
_SAMPLES = {"s", "samples"}
"""A pixel's colours when they come last, as in TIFF. Elsewhere they count scenes or specimens."""
_RGB = re.compile(r"r(ed)? g(reen)? b(lue)?( a(lpha)?)?|b(lue)? g(reen)? r(ed)?( a(lpha)?)?")
_AFFIXES = re.compile(r"^(dim|pixels?|px)_|_(dim|pixels?|px|index)$")


class UnclearError(ValueError):
    """The message goes on from the array's name, and gives the `dims` that would settle it."""


@dataclass(frozen=True)
class Axes:
    """A plane is the values along the frame's axes. Its position is its index along the others."""

    counting: Index
    frame: Index
    """y, x and perhaps colour."""
    band: int | None = None
    """The counting axis along which the light path changes."""

    def counted(self, per_axis: Sequence[T]) -> tuple[T, ...]:
        return tuple(per_axis[axis] for axis in self.counting)

    def framed(self, per_axis: Sequence[T]) -> tuple[T, ...]:
        return tuple(per_axis[axis] for axis in self.frame)

    def in_array_order(self, counted: Sequence[T], framed: Sequence[T]) -> tuple[T, ...]:
        values = (*counted, *framed)
        return tuple(values[at] for at in self._array_order)

    def as_planes(self, values: Pixels) -> Pixels:
        """A view of an array's values that gives a plane for a position."""
        return values.transpose(self.counting + self.frame)

    def as_stored(self, planes: Pixels) -> Pixels:
        """The inverse of `as_planes`."""
        return planes.transpose(self._array_order)

    @cached_property
    def _array_order(self) -> Index:
        return tuple(np.argsort(self.counting + self.frame).tolist())


def unnamed(count: int) -> tuple[str, ...]:
    """What xarray calls dimensions that have no names."""
    return tuple(f"dim_{axis}" for axis in range(count))


def find_axes(
    names: Sequence[str], shape: Index, dtype: np.dtype, dims: Dims, labels: Labels
) -> Axes:
    """Every dimension that is not y, x, a colour or a band counts images.

    >>> find_axes("tczyx", (5, 2, 3, 64, 64), np.dtype("u2"), {}, lambda name: ())
    Axes(counting=(0, 1, 2), frame=(3, 4), band=1)
    """
    counted = dims.get("image", ())
    counted = [counted] if isinstance(counted, str) else counted
    given = {role: names.index(name) for role, name in dims.items() if name in tuple(names)}
    given.pop("image", None)
    free = {
        _AFFIXES.sub("", name.strip().lower()): axis
        for axis, name in enumerate(names)
        if axis not in given.values() and name not in counted
    }
    if tuple(names) == unnamed(len(shape)):
        roles = _by_shape(shape, list(free.values()), given, is_settled=bool(dims))
    else:
        roles = _plane_by_name(free, given)
    if not {"y", "x"} <= roles.keys():
        raise UnclearError(_advice(names, shape, dims))
    for word, axis in free.items():
        is_last = axis == len(shape) - 1
        if axis in roles.values():
            continue
        if word in _COLOURS or (word in _SAMPLES and is_last and shape[axis] in (3, 4)):
            role = "channel"
        elif word in _BANDS | _CHANNELS:
            is_colour = _is_colour(word, is_last, shape[axis], dtype, labels(names[axis]))
            role = "channel" if is_colour and "channel" not in roles else "band"
        else:
            continue
        if role in roles:
            first, second = names[roles[role]], names[axis]
            raise UnclearError(
                f"has both {first} and {second}, and only one can be the {role}. Say which "
                f"counts images in the config: dims: {{{role}: {first}, image: {second}}}"
            )
        roles[role] = axis
    frame = tuple(roles[role] for role in ("y", "x", "channel") if role in roles)
    counting = tuple(axis for axis in range(len(shape)) if axis not in frame)
    return Axes(counting, frame, roles.get("band"))


def absent_name(dims: Dims, names: Sequence[str]) -> str | None:
    """A name in `dims` that is not among `names`, which is most likely misspelt."""
    given = ([each] if isinstance(each, str) else each for each in dims.values())
    return next((name for each in given for name in each if name not in names), None)


def band_names(labels: Sequence[str], count: int) -> tuple[str, ...]:
    if len(labels) == count == len(set(labels)) and all(labels):
        return tuple(labels)
    return tuple(f"channel {number}" for number in range(count))


def _plane_by_name(free: Mapping[str, int], given: dict[str, int]) -> dict[str, int]:
    for pair in _PLANES:
        found = {role: free[word] for role, word in zip("yx", pair, strict=True) if word in free}
        if {"y", "x"} <= (found | given).keys():
            return found | given
    return given


def _by_shape(
    shape: Index, free: list[int], given: dict[str, int], *, is_settled: bool
) -> dict[str, int]:
    """The last two axes are y and x, unless a short one follows them, which is colour."""
    if given.keys() & {"y", "x"} or len(free) < 2:
        return given
    roles = {}
    if len(free) > 2 and shape[free[-1]] <= 4 and "channel" not in given:
        roles["channel"] = free.pop()
    *others, y, x = free
    # Of two further axes either might be the bands, which must not pool.
    if sum(shape[axis] > 1 for axis in others) > 1 and not is_settled:
        return {}
    return roles | {"y": y, "x": x} | given


def _is_colour(
    word: str, is_last: bool, count: int, dtype: np.dtype, labels: Sequence[str]
) -> bool:
    """Colours share one profile and may be sRGB. Bands are linear, and each has its own."""
    if not all(label.isdecimal() for label in labels):
        is_rgb = _RGB.fullmatch(" ".join(labels).lower()) is not None
        return is_rgb and (word in _CHANNELS or dtype == np.uint8)
    return word in _CHANNELS and is_last and (count in (1, 3) or (count == 4 and dtype == np.uint8))


def _advice(names: Sequence[str], shape: Index, dims: Dims) -> str:
    sizes = ", ".join(f"{name}: {length}" for name, length in zip(names, shape, strict=True))
    if absent := absent_name(dims, names):
        return f"has the dimensions ({sizes}), but dims names {absent!r}"
    if len(shape) < 2:
        return f"has the dimensions ({sizes}); an image needs y and x"
    rest, guess = list(range(len(shape))), {}
    if len(shape) > 2 and shape[-1] <= 4:
        guess["channel"] = names[rest.pop()]
    *others, y, x = rest
    if len(others) > 1:
        band = min(reversed(others), key=lambda axis: (shape[axis] == 1, shape[axis]))
        guess["band"] = names[band]
        others.remove(band)
    counted = [names[axis] for axis in others]
    image = {"image": counted[0] if len(counted) == 1 else f"[{', '.join(counted)}]"}
    guess = (image if counted else {}) | guess | {"y": names[y], "x": names[x]}
    example = ", ".join(f"{role}: {name}" for role, name in guess.items())
    return f"has the unclear dimensions ({sizes}). Name them in the config: dims: {{{example}}}"
