"""Calibrations of the lens alone, in sensor light: lensfun's, and those that cameras store."""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import product

from vigpipe.calibration.matches import Match, Request, given_profile
from vigpipe.errors import NoEstimateError, VigpipeError
from vigpipe.exchange import factory, lensfun
from vigpipe.exchange.lensfun_database import Database
from vigpipe.exchange.lensfun_files import installed_files
from vigpipe.optics.profile import Profile
from vigpipe.state.groups import ImageGroup
from vigpipe.state.lenses import alias_sets, crop_factor, is_camera, is_lens


@dataclass(frozen=True, eq=False)
class Lensfun:
    origin: str
    files: Mapping[str, bytes]
    """By location."""

    @classmethod
    def installed(cls) -> "Lensfun":
        try:
            files = {str(path): path.read_bytes() for path in installed_files()}
        except OSError as error:
            raise VigpipeError(
                f"cannot read lensfun's {error.filename}: {error.strerror}"
            ) from None
        if not files:
            raise VigpipeError(
                "lensfun's database was not found; install it with `pip install 'vigpipe[lensfun]'`"
            )
        return cls("lensfun", files)

    @property
    def version(self) -> list[str]:
        return [hashlib.sha256(data).hexdigest() for data in self.files.values()]

    @cached_property
    def database(self) -> Database:
        parts = []
        for location, data in self.files.items():
            try:
                parts.append(lensfun.read(data))
            except VigpipeError as error:
                raise VigpipeError(f"{location}: {error}") from None
        return Database(
            tuple(camera for part in parts for camera in part.cameras),
            tuple(lens for part in parts for lens in part.lenses),
        )

    def match(self, request: Request) -> Match:
        group, tags, refusals = request.group, request.group.tags, []
        if tags.crop:
            raise NoEstimateError(f"it is cropped ({tags.crop})")
        if tags.lens_correction == "on":
            raise NoEstimateError("the camera has corrected it already")
        for (make, camera), lens in _names(request):
            try:
                shading = self.database.shading(
                    make=make,
                    camera=camera,
                    lens=lens,
                    focal_length=tags.focal_length,
                    aperture=tags.aperture,
                    crop_factor=crop_factor(group.key),
                    focal_plane_crop=tags.crop_factor,
                    aspect=group.key.aspect,
                    band=tags.band,
                    focus_distance=tags.focus_distance if group.key.focus else 0.0,
                )
            except NoEstimateError as refusal:
                refusals.append(refusal)
                continue
            found = given_profile(group, shading, self.origin, in_sensor_light=True)
            return Match(self.origin, lambda _: (found, []), needs_tone=True)  # noqa: B023
        raise refusals[0]


def factory_profile(group: ImageGroup) -> Profile:
    """Raises `NoEstimateError` if the calibration in its tags is damaged, or not for this frame."""
    shading = factory.shading(group.key.factory, group.shape)
    return given_profile(group, shading, "factory", in_sensor_light=True)


def _names(request: Request) -> Iterator[tuple[tuple[str, str], str]]:
    """The camera's make and model and the lens: as the tags have them, and then by any alias."""
    tags, key = request.group.tags, request.group.key
    cameras, lenses = [(tags.make, tags.camera)], [tags.lens]
    for names in alias_sets(request.settings.aliases):
        if any(is_camera(name, key.camera) for name in names):
            cameras += [(make, name) for name in names for make in (tags.make, name.split()[0])]
        if key.lens and any(is_lens(name, key) for name in names):
            lenses += names
    return product(cameras, lenses)
