"""What the write stage does to one frame: check it against its profile, and apply the gain."""

import json
from dataclasses import dataclass, field, replace
from functools import lru_cache
from math import isfinite

from vigpipe.calibration.darks import levelled
from vigpipe.checks.outliers import check_image, verdict
from vigpipe.config import Settings
from vigpipe.io.labels import why_not_light_by_content
from vigpipe.io.protocols import Gap
from vigpipe.optics.arrays import Pixels
from vigpipe.optics.gain import apply_gain
from vigpipe.optics.profile import Profile
from vigpipe.optics.transfer import LINEAR, Encoding
from vigpipe.state.profiles import load_profile
from vigpipe.state.records import Outcome, Status
from vigpipe.state.workspace import Workspace, to_json


@dataclass(frozen=True, slots=True)
class Treatment:
    """A profile to apply to a frame or, without one, the status and reason of leaving it."""

    profile: str = ""
    encoding: Encoding = field(default_factory=Encoding)
    scatter: float = 1.0
    status: Status = "unchanged"
    reason: str = ""
    knows_black: bool = True
    darks: str = ""
    """What the user calls the dark frames, for messages."""
    scalable: bool = False
    """Whether the sink can scale a result that overflows, and record that."""
    caveat: str = ""


@dataclass(frozen=True)
class Gain:
    """How a profile is applied to a frame. A preview records it, for correcting on reading."""

    encoding: Encoding
    max_gain: float
    subtract_black: bool
    as_float: bool
    is_black_alone: bool

    def apply(self, pixels: Pixels, profile: Profile) -> tuple[Pixels, int]:
        """In place if it can. Also returns how many values it newly clipped."""
        return apply_gain(
            pixels,
            replace(profile, strength=0.0) if self.is_black_alone else profile,
            self.encoding,
            max_gain=self.max_gain,
            out=pixels if pixels.flags.c_contiguous and pixels.flags.writeable else None,
            subtract_black=self.subtract_black,
            as_float=self.as_float and pixels.dtype.kind != "f",
        )

    @lru_cache(maxsize=64)  # noqa: B019, as frames share a few small ones
    def to_text(self) -> str:
        return to_json(vars(self) | {"encoding": vars(self.encoding)})

    @classmethod
    @lru_cache(maxsize=64)
    def from_text(cls, text: str) -> "Gain":
        given = json.loads(text)
        encoding = given["encoding"] | {"no_data": tuple(given["encoding"].get("no_data", ()))}
        return cls(**given | {"encoding": Encoding(**encoding)})


def correct_frame(
    pixels: Pixels | Gap,
    treatment: Treatment,
    workspace: Workspace,
    settings: Settings,
    *,
    is_preview: bool,
) -> tuple[Outcome, Pixels | None]:
    """What becomes of a frame, and its new pixels, or None if it stays as it is."""
    if isinstance(pixels, Gap) and pixels.is_fault:
        return Outcome("failed", pixels.reason, treatment.profile), None
    if not treatment.profile:
        return Outcome(treatment.status, treatment.reason), None
    if isinstance(pixels, Gap):
        return Outcome("unchanged", pixels.reason, treatment.profile), None
    profile, encoding = load_profile(workspace, treatment.profile), treatment.encoding
    if reason := why_not_light_by_content(pixels, encoding.no_data):
        return Outcome("unchanged", reason, treatment.profile), None

    outcome, has_dark = _judge(pixels, profile, treatment), profile.vignetting.dark is not None
    if is_black_alone := outcome.status == "unchanged":
        if not (settings.subtract_black and (encoding.black_level or has_dark)):
            return outcome, None
        # Zero must be no light in every frame, also in one that gets no gain.
        outcome = _remarked(replace(outcome, status="corrected"), "only its black was taken off")
    elif settings.subtract_black and encoding.curve == LINEAR and not treatment.knows_black:
        outcome = _remarked(outcome, "no black level is known, so none was taken off")
    outcome = _remarked(outcome, treatment.caveat)

    if is_preview and not has_dark:  # a sparse copy is enough to tell how much would be clipped
        step = max(max(pixels.shape) // 256, 1)
        pixels = pixels[::step, ::step].copy()
    white, as_float = encoding.white(pixels.dtype), settings.output.dtype == "float32"
    is_scaled = treatment.scalable and not as_float
    gain = Gain(encoding, settings.max_gain, settings.subtract_black, as_float, is_black_alone)
    if is_preview:
        outcome = replace(outcome, gain=gain.to_text())
    pixels, clipped = (replace(gain, as_float=True) if is_scaled else gain).apply(pixels, profile)
    if is_scaled and pixels.max() > white + 0.5:
        outcome = _remarked(outcome, "it was scaled to fit, and its tags give the same radiance")
    return replace(outcome, clipped_share=clipped / pixels.size) if clipped else outcome, pixels


def _judge(pixels: Pixels, profile: Profile, treatment: Treatment) -> Outcome:
    """Whether a frame shows enough of its profile's fall-off to be corrected by it."""
    if profile.vignetting.dark is not None:
        pixels = levelled(pixels, profile.vignetting.dark, treatment.encoding, treatment.darks)
    check = check_image(pixels, treatment.encoding, profile, treatment.scatter)
    remark, leave = verdict(check, profile, treatment.scatter)
    return Outcome(
        "unchanged" if leave or not profile.strength else "corrected",
        remark if leave else "; ".join(filter(None, (profile.reason, remark))),
        treatment.profile,
        outlier=bool(remark),
        own_corner_stops=_stored(check.corner_stops),
        own_error_stops=_stored(check.error_stops * treatment.scatter),
        ring_stops=tuple(each if isfinite(each) else None for each in check.rings),
    )


def _remarked(outcome: Outcome, remark: str) -> Outcome:
    if not remark:
        return outcome
    return replace(outcome, reason="; ".join(filter(None, (outcome.reason, remark))))


def _stored(stops: float) -> float | None:
    return round(stops, 3) if isfinite(stops) else None
