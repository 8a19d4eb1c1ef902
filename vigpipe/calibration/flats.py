"""Flat fields as a source of profiles: those that fit a group, combined into its fall-off."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import cv2
import numpy as np

from vigpipe.calibration import flat_light
from vigpipe.calibration.darks import dark_frame
from vigpipe.calibration.frames import Frames, Shot
from vigpipe.calibration.matches import Found, Images, Match, Request, given_profile
from vigpipe.calibration.selection import FrameQuery, Repeats, Selection, WeightedFrames, select
from vigpipe.calibration.smoothing import shared_part, without_noise
from vigpipe.calibration.stacking import combine
from vigpipe.config import Config, Settings
from vigpipe.errors import NoEstimateError, VigpipeError
from vigpipe.grouping.images import encoding_of
from vigpipe.grouping.names import exposure_in
from vigpipe.inference.dark import dark_under_flat
from vigpipe.inference.sample import Sample
from vigpipe.optics.arrays import Floats, Pixels, with_channels
from vigpipe.optics.falloff import Flat, resampled
from vigpipe.optics.geometry import Grid
from vigpipe.optics.models import LEAST_LIGHT
from vigpipe.optics.mosaic import is_mosaic
from vigpipe.optics.transfer import LINEAR, Encoding
from vigpipe.state.summary import counted

MOST_APART_STOPS = 0.1
"""Root mean square. Repeats of one flat lie closer, and two channels' flats often do not."""
MOST_APART_IF_CHANNELS = 0.03
"""The same for unnamed flats that are about as many as the channels, and so may be theirs."""
NORMALISED_UNDER = 16
"""A float flat under this has been worked out already. Others are means in the camera's levels."""
VISIBLE_GRAIN = 0.001
"""Root mean square. A flat with less noise than this is used as it is."""
REFERENCE_LIGHT = 0.5
"""Where dividing encoded values by a flat is taken to be exact: about a slide's background."""
OFFSET_SAMPLE = 32
"""The most images that an offset is estimated from. It is one number, so few are needed."""


@dataclass(frozen=True, eq=False)
class Flats:
    frames: Frames
    darks: Frames | None
    """BaSiC's, which come with its flat fields."""

    @classmethod
    def open(cls, location: str, config: Config) -> "Flats":
        frames = Frames.open("flat field", location, config)
        if len(frames.shots) == 1:  # to refuse a bad one before the run begins
            [(shot, pixels)] = frames.read(frames.shots)
            try:
                encoding = encoding_of(shot.frame, Settings(white_level=config.white_level))
                flat_light.fill_defects(flat_light.to_light(pixels, encoding))
            except VigpipeError as error:
                raise frames.error(shot, error) from None
        return cls(frames, frames.paired_darks(config))

    @property
    def version(self) -> object:
        return self.frames.version, self.darks and self.darks.version

    def match(self, request: Request) -> Match:
        group = request.group
        selection = select(self.frames, request.target)
        darks = request.darks or self.darks
        lacks_black = not (group.black_level_known or darks or group.is_picture or group.key.raw)
        return Match(
            f"flat field: {selection.title}",
            partial(_profile, selection, request, lacks_black),
            sample=OFFSET_SAMPLE if lacks_black else 0,
            darks=self.darks,
            inputs=[self.version, darks and darks.version, selection.inputs],
        )


@dataclass(frozen=True)
class _Levels:
    """What it takes to turn a flat field's stored values into light."""

    encodings: tuple[tuple[Shot, Encoding], ...]
    darks: tuple[tuple[Shot, Selection | str], ...]
    """Each flat's own dark frame, or why it needs one and has none."""
    most_apart: float


@dataclass(frozen=True, eq=False)
class _Combined:
    light: Floats
    """(y, x, channel), with a mean of 1."""
    per_level: Floats
    """For each channel, the light of one stored level. Zero unless it still holds an offset."""
    lost_dark: bool
    """Whether floats were taken for a mean of raw frames, and so had a dark frame taken off."""

    def less(self, offset: float) -> Floats:
        return np.maximum(self.light - np.float32(offset) * self.per_level, 0)


def _profile(selection: Selection, request: Request, lacks_black: bool, images: Images) -> Found:
    group, remarks = request.group, []
    parts = [
        selection.frames.combined(_combined, part, _levels(part, request))
        for part in selection.parts
    ]
    black = _offset(parts[0], images.load()) if lacks_black else group.encoding.black_level
    stops: Floats = np.zeros((), np.float32)
    filled, white = 0, group.encoding.white(group.key.dtype)
    for part, combined in zip(selection.parts, parts, strict=True):
        try:
            light, filled = _falloff(combined, black * lacks_black, white, images)
        except VigpipeError as error:
            raise selection.frames.error(part.planes[0].shots[0], error) from None
        if stops.ndim and light.shape[:2] != stops.shape[:2]:
            light = resampled(light, Grid.of_pixels(stops.shape[:2]))
        stops = stops + np.float32(part.weight) * np.log2(light)
    light = np.exp2(stops - stops.max(axis=(0, 1))) if len(parts) > 1 else light
    if selection.shots[0].is_computed and (curve := group.encoding.curve) != LINEAR:
        reference = curve.encode(np.array(REFERENCE_LIGHT))
        light = (curve.decode(reference * light) / REFERENCE_LIGHT).astype(np.float32)

    if any(each.lost_dark for each in parts):
        remarks.append(
            "The flat field holds floats in the camera's levels, so the dark frame was taken off "
            "it. If that had been done already, divide it by its peak."
        )
    # 16-bit cameras add a hundred levels or more.
    if lacks_black and not black and group.key.dtype == "uint16":
        remarks.append(
            "No dark level is known, and the images do not show one, so a camera's offset would be "
            "multiplied too. Give `darks`, or `black_level`, which may be 0."
        )
    origin = f"flat field: {selection.title}"
    origin += f", {counted(filled, 'dead or unlit pixel')} filled in" * bool(filled)
    profile = given_profile(group, Flat(light[..., 0] if light.shape[2] == 1 else light), origin)
    return replace(profile, black_level=black), remarks


def _levels(part: WeightedFrames, request: Request) -> _Levels:
    target, encodings = request.target, []
    darks: list[tuple[Shot, Selection | str]] = []
    shots = [shot for plane in part.planes for shot in plane.shots]
    for shot in shots:
        encoding = encoding_of(shot.frame, request.settings)
        if "float" in shot.key.dtype or shot.is_computed:
            encoding = Encoding(alpha=encoding.alpha, no_data=encoding.no_data)
        elif shot.frame.black_level is None and shot.key.dtype == target.key.dtype:
            encoding = replace(encoding, black_level=request.stated_black or 0.0)
        encodings.append((shot, encoding))
        if request.darks and not shot.is_computed:
            try:
                darks.append((shot, select(request.darks, _as_target(shot, target))))
            except NoEstimateError as refusal:
                if shot.frame.black_level is None and request.stated_black is None:
                    darks.append((shot, str(refusal)))
    channels = 1 if shots[0].key.band else target.channel[1]
    may_be_channels = channels > 1 and len(part.planes[0].shots) <= channels + 1
    most_apart = MOST_APART_IF_CHANNELS if may_be_channels else MOST_APART_STOPS
    return _Levels(tuple(encodings), tuple(darks), most_apart)


def _as_target(shot: Shot, images: FrameQuery) -> FrameQuery:
    """A flat field, as what wants a dark frame. It is of its images' band."""
    seconds = shot.tags.exposure or exposure_in(shot.path)
    is_colour_plane = shot.key.colours < images.key.colours == shot.place[1]
    return FrameQuery(
        images.path,
        replace(shot.tags, microscope=images.tags.microscope, exposure=seconds),
        shot.key._replace(band=images.key.band),
        shot.shape,
        shot.place if is_colour_plane else images.channel,
        shot.names | images.folders,
        is_flat=True,
    )


def _combined(frames: Frames, part: WeightedFrames, levels: _Levels) -> _Combined:
    planes = [_mean(frames, repeats, levels) for repeats in part.planes]
    light = part.window.cut(np.dstack([each.light for each in planes]))
    return _Combined(light, np.concatenate([e.per_level for e in planes]), planes[0].lost_dark)


def _mean(frames: Frames, repeats: Repeats, levels: _Levels) -> _Combined:
    outlines, per_level, lost_dark = [], [], []

    def lights() -> Iterator[Floats]:
        for shot, pixels in frames.read(repeats.shots):
            try:
                one = _light(shot, repeats, pixels, levels)
            except NoEstimateError:
                raise
            except VigpipeError as error:
                raise frames.error(shot, error) from None
            outlines.append(flat_light.outline(one.light))
            per_level.append(one.per_level)
            lost_dark.append(one.lost_dark)
            yield one.light

    light = combine(lights())
    apart = np.std(np.array(outlines) - flat_light.outline(light), axis=(1, 2))
    # The combination leaves out a few odd frames, but not a second kind.
    if np.mean(apart > levels.most_apart / 2) > 0.3 and apart.max() > levels.most_apart:
        odd = repeats.shots[int(apart.argmax())]
        raise NoEstimateError(
            f"the flat field's {len(apart)} frames are not of one light path, nor one for each "
            f"channel: plane {odd.index + 1} of {odd.title} is {apart.max():.2f} stops from their "
            "mean; name each for its channel, or for its images' folder"
        )
    return _Combined(light, np.mean(per_level, axis=0), any(lost_dark))


def _light(shot: Shot, repeats: Repeats, pixels: Pixels, levels: _Levels) -> _Combined:
    encoding, dark = dict(levels.encodings)[shot], dict(levels.darks).get(shot)
    if repeats.colour is not None:
        pixels, encoding = repeats.of(pixels), replace(encoding, alpha=False)
    is_float, values = pixels.dtype.kind == "f", None
    if isinstance(dark, Selection):
        values = with_channels(dark_frame(dark, shot.key.dtype))
        values = repeats.of(values) if values.shape[2] > 1 else values
        if is_float and not np.nanmean(pixels) > max(NORMALISED_UNDER, values.mean()):
            values = None
    elif dark and not is_float:
        raise NoEstimateError(
            f"the flat field {shot.title} has no dark frame of its own: {dark}; add one, or give "
            "`black_level`"
        )
    light = flat_light.to_light(pixels, encoding, values)
    has_offset = not (is_float or shot.is_computed or encoding.black_level) and values is None
    per_level = np.zeros(light.shape[2], np.float32)
    if has_offset:
        means = with_channels(pixels)[..., : len(per_level)].mean(axis=(0, 1), dtype=float)
        per_level[:] = 1 / np.maximum(means, 1)
    return _Combined(light, per_level, is_float and values is not None)


def _offset(flat: _Combined, sample: Sample) -> float:
    """The camera's offset in stored levels. Zero if the images do not show one."""
    cells, white = list(sample.usable.values()), sample.encoding.white(sample.dtype)
    if len(cells) < 2:
        return 0.0
    height, width = cells[0].brightness.shape
    small = cv2.resize(flat.light, (width, height), interpolation=cv2.INTER_AREA)
    coarse = replace(flat, light=with_channels(small))

    def loss_at(level: float) -> Floats:
        return -np.log2(np.maximum(coarse.less(level * white).mean(axis=2), LEAST_LIGHT))

    is_signed = sample.dtype.kind != "u"
    level = float(f"{white * dark_under_flat(cells, loss_at, is_signed=is_signed):.4g}")
    return level if is_signed else max(level, 0.0)


def _falloff(flat: _Combined, offset: float, unit: float, images: Images) -> tuple[Floats, int]:
    """(y, x, channel) with a peak of 1, and how many of its pixels were filled in."""
    light = flat.less(offset)
    step = 2 if is_mosaic(light) else 1
    filled = flat_light.fill_defects(light, step)
    smooth = np.empty_like(light)
    for y, x, channel in np.ndindex(step, step, light.shape[2]):
        smooth[y::step, x::step, channel] = without_noise(light[y::step, x::step, channel])
    channel = light.shape[2] // 2
    grain = light[::step, ::step, channel] / smooth[::step, ::step, channel]
    if grain.std() > VISIBLE_GRAIN:
        share, image = 0.0, images.light()
        if image is not None and image.shape[:2] == light.shape[:2]:
            share = shared_part(grain, image[::step, ::step, image.shape[2] // 2] - offset / unit)
        light = smooth + np.float32(share) * (light - smooth)
    return flat_light.normalised(light, step), filled
