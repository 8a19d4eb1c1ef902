"""Groups of images by their coordinates, and each group's profile."""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray

from vigpipe.api.labelled import label_of
from vigpipe.optics.arrays import Pixels
from vigpipe.optics.profile import Profile


class Profiles(dict[Hashable, Profile]):
    """A dict that remembers which coordinates its keys are values of."""

    def __init__(self, by: Sequence[str], profiles: Mapping[tuple[Hashable, ...], Profile]) -> None:
        super().__init__({key if len(by) > 1 else key[0]: each for key, each in profiles.items()})
        self.by = tuple(by)

    def __reduce__(self) -> tuple[Any, ...]:
        return Profiles, (self.by, {_as_tuple(key): each for key, each in self.items()})


def positions_by(
    images: xarray.DataArray, names: Sequence[str], band: str | None = None
) -> dict[tuple[Hashable, ...], Pixels]:
    """The flat positions of each group. `images` has a value for each, NaN if it is masked out."""
    for name in names:
        if name not in {*images.coords, *images.dims}:
            known = ", ".join(sorted(map(str, {*images.coords, *images.dims}))) or "none"
            raise ValueError(f"the images have no coordinate {name!r}; they have {known}")
    columns = [_values(images, name, as_text=name == band) for name in names]
    groups = defaultdict(list)
    for at in np.flatnonzero(images.notnull().values):
        groups[tuple(column[at] for column in columns)].append(at)
    return {key: np.array(flat) for key, flat in groups.items()}


def profile_of_each(
    images: xarray.DataArray, profiles: Mapping[Any, Profile], band: Hashable | None
) -> tuple[list[Profile], Pixels]:
    """The profiles that are needed, and for each of `images` its index among them."""
    by_label = {tuple(map(label_of, _as_tuple(key))): each for key, each in profiles.items()}
    if isinstance(profiles, Profiles) and {*profiles.by} <= {*images.coords, *images.dims}:
        names = profiles.by
    else:
        names = (_coordinate_among(images, by_label, band),)
    needed: list[Profile] = []
    indices = np.empty(images.size, np.intp)
    for key, flat in positions_by(images, names).items():
        if (label := tuple(map(label_of, key))) not in by_label:
            what = ", ".join(f"{name} {each!r}" for name, each in zip(names, key, strict=True))
            raise ValueError(f"{what} has no profile among {', '.join(map(repr, profiles))}")
        indices[flat] = len(needed)
        needed.append(by_label[label])
    return needed, indices.reshape(images.shape)


def _coordinate_among(
    images: xarray.DataArray, labels: Mapping[tuple[str, ...], Profile], band: Hashable | None
) -> str:
    """For a plain dict: the one coordinate whose values are all among its keys, or the band."""
    fitting = [
        str(name)
        for name in images.coords
        if all((label,) in labels for label in _values(images, str(name), as_text=True))
    ]
    if band is not None and (band in fitting or not fitting):
        return str(band)
    if len(fitting) > 1:
        raise ValueError(f"the profiles' keys fit {' and '.join(fitting)}; drop all but one")
    if not fitting:
        keys = ", ".join(repr(", ".join(label)) for label in labels)
        raise ValueError(
            f"no coordinate of the images has its values among {keys}; add the coordinate that "
            "the profiles were fitted by, or pass one profile"
        )
    return fitting[0]


def _values(images: xarray.DataArray, name: str, *, as_text: bool) -> list[Any]:
    """A coordinate's value for each image, flat. Times stay times, and NaN becomes None."""
    values = images[name].variable.set_dims(images.sizes).values.ravel()
    listed = list(values) if values.dtype.kind in "mM" else values.tolist()
    return [label_of(each) if as_text else each if each == each else None for each in listed]


def _as_tuple(key: Hashable) -> tuple[Hashable, ...]:
    return key if isinstance(key, tuple) else (key,)
