"""What a worker does to one entry in the write stage: check each frame, correct it, store it."""

from dataclasses import dataclass, field, replace
from math import isfinite

from vigpipe.calibration.darks import levelled
from vigpipe.checks.outliers import check_image, verdict
from vigpipe.errors import OutageError, StorageError, UnavailableError
from vigpipe.io.files.formats.writing import Writing
from vigpipe.io.labels import why_not_light_by_content
from vigpipe.io.protocols import Gap, Item, Receipt, Sink, Source
from vigpipe.optics.arrays import Pixels
from vigpipe.optics.gain import apply_gain
from vigpipe.optics.profile import Profile
from vigpipe.optics.transfer import LINEAR, Encoding
from vigpipe.pipeline.measure import IMAGE_FAULTS
from vigpipe.runtime.cancellation import check_for_stop
from vigpipe.state.profiles import load_profile
from vigpipe.state.records import Outcome, Output, Status
from vigpipe.state.workspace import Workspace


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
class Corrector:
    source: Source
    sink: Sink | None
    """None to check the images and write nothing."""
    workspace: Workspace
    max_gain: float
    writing: Writing

    def __call__(
        self, item: Item, treatments: tuple[Treatment, ...], basis: str
    ) -> tuple[Output, str]:
        outcomes, receipt = [], Receipt()

        def change(index: int, pixels: Pixels | Gap) -> Pixels | None:
            check_for_stop()
            outcome, changed = self._treat(pixels, treatments[index])
            outcomes.append(outcome)
            return changed

        if all(treatment.status == "failed" for treatment in treatments):
            return Output(item.place, basis=basis, failure=treatments[0].reason), ""
        try:
            if self.sink:
                receipt = self.sink.write(item, change)
            else:
                reduced = not any(treatment.darks for treatment in treatments)
                frames = self.source.read(item, range(len(item.frames)), reduced=reduced)
                for index, pixels in enumerate(frames):
                    change(index, pixels)
        except IMAGE_FAULTS as fault:
            # Memory may be free next time, so that is tried again.
            basis = "" if isinstance(fault, MemoryError | UnavailableError) else basis
            return Output(
                item.place, basis=basis, failure=str(fault) or "it does not fit in memory"
            ), ""
        except StorageError as error:
            if isinstance(error, OutageError) or (self.sink and self._is_readable(item)):
                raise  # so the fault lies in a server or in OUT, and would strike every image
            return Output(item.place, failure=str(error)), ""
        return Output(
            item.place, receipt.size, basis, tuple(outcomes), checksum=receipt.output_hash
        ), receipt.source_hash

    def _treat(self, pixels: Pixels | Gap, treatment: Treatment) -> tuple[Outcome, Pixels | None]:
        if isinstance(pixels, Gap) and pixels.is_fault:
            return Outcome("failed", pixels.reason, treatment.profile), None
        if not treatment.profile:
            return Outcome(treatment.status, treatment.reason), None
        if isinstance(pixels, Gap):
            return Outcome("unchanged", pixels.reason, treatment.profile), None
        profile, encoding = load_profile(self.workspace, treatment.profile), treatment.encoding
        if reason := why_not_light_by_content(pixels, encoding.no_data):
            return Outcome("unchanged", reason, treatment.profile), None
        outcome = _judge(pixels, profile, treatment)
        if outcome.status == "unchanged":
            has_black = encoding.black_level or profile.vignetting.dark is not None
            if not (self.writing.subtract_black and has_black):
                return outcome, None
            # Zero must be no light in every frame, also in one that gets no gain.
            profile = replace(profile, strength=0.0)
            outcome = _remarked(
                replace(outcome, status="corrected"), "only its black was taken off"
            )
        elif self.writing.subtract_black and encoding.curve == LINEAR and not treatment.knows_black:
            outcome = _remarked(outcome, "no black level is known, so none was taken off")
        return self._multiply(pixels, profile, treatment, _remarked(outcome, treatment.caveat))

    def _multiply(
        self, pixels: Pixels, profile: Profile, treatment: Treatment, outcome: Outcome
    ) -> tuple[Outcome, Pixels]:
        if not self.sink and profile.vignetting.dark is None:
            # A sparse copy is enough to tell how much would be clipped.
            step = max(max(pixels.shape) // 256, 1)
            pixels = pixels[::step, ::step].copy()
        white = treatment.encoding.white(pixels.dtype)
        is_scaled = treatment.scalable and not self.writing.as_float
        pixels, clipped = apply_gain(
            pixels,
            profile,
            treatment.encoding,
            max_gain=self.max_gain,
            out=pixels if pixels.flags.c_contiguous and pixels.flags.writeable else None,
            subtract_black=self.writing.subtract_black,
            as_float=pixels.dtype.kind != "f" and (self.writing.as_float or is_scaled),
        )
        if is_scaled and pixels.max() > white + 0.5:
            outcome = _remarked(
                outcome, "it was scaled to fit, and its tags give the same radiance"
            )
        return replace(outcome, clipped_share=clipped / pixels.size) if clipped else outcome, pixels

    def _is_readable(self, item: Item) -> bool:
        try:
            for _ in self.source.read(item, range(len(item.frames)), reduced=True):
                pass
        except (StorageError, *IMAGE_FAULTS):
            return False
        return True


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
