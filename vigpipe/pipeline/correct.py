"""What a worker does to one entry in the write stage: check each frame, correct it, store it."""

from dataclasses import dataclass, field, replace
from math import isfinite

from vigpipe.errors import OutageError, StorageError
from vigpipe.images.protocols import Item, Sink, Source
from vigpipe.optics.arrays import Pixels
from vigpipe.optics.gain import apply_gain
from vigpipe.optics.transfer import Encoding
from vigpipe.pipeline.measure import IMAGE_FAULTS
from vigpipe.pooling.agreement import check_image, verdict
from vigpipe.state.ledger import Outcome, Output, Status
from vigpipe.state.profiles import load_profile
from vigpipe.state.workspace import Workspace
from vigpipe.stopping import check_for_stop


@dataclass(frozen=True, slots=True)
class Treatment:
    """A profile to apply to a frame or, without one, the status and reason of leaving it."""

    profile: str = ""
    encoding: Encoding = field(default_factory=Encoding)
    scatter: float = 1.0
    status: Status = "unchanged"
    reason: str = ""


@dataclass(frozen=True)
class Corrector:
    source: Source
    sink: Sink | None
    """None to check the images and write nothing."""
    workspace: Workspace
    max_gain: float

    def __call__(self, item: Item, treatments: tuple[Treatment, ...], basis: str) -> Output:
        outcomes, size = [], 0

        def change(index: int, pixels: Pixels) -> Pixels | None:
            check_for_stop()
            outcome, changed = self._treat(pixels, treatments[index])
            outcomes.append(outcome)
            return changed

        if all(treatment.status == "failed" for treatment in treatments):
            return Output(item.place, basis=basis, failure=treatments[0].reason)
        try:
            if self.sink:
                size = self.sink.write(item, change)
            else:
                for index, pixels in enumerate(
                    self.source.read(item, range(len(item.frames)), reduced=True)
                ):
                    change(index, pixels)
        except IMAGE_FAULTS as fault:
            # Memory may be free next time, so that is tried again.
            basis = "" if isinstance(fault, MemoryError) else basis
            return Output(
                item.place, basis=basis, failure=str(fault) or "it does not fit in memory"
            )
        except StorageError as error:
            if isinstance(error, OutageError) or (self.sink and self._is_readable(item)):
                raise  # so the fault lies in a server or in OUT, and would strike every image
            return Output(item.place, failure=str(error))
        return Output(item.place, size, basis, tuple(outcomes))

    def _treat(self, pixels: Pixels, treatment: Treatment) -> tuple[Outcome, Pixels | None]:
        if not treatment.profile:
            return Outcome(treatment.status, treatment.reason), None
        profile, encoding = load_profile(self.workspace, treatment.profile), treatment.encoding
        check = check_image(pixels, encoding, profile)
        remark, leave = verdict(check, profile, treatment.scatter)
        outcome = Outcome(
            "unchanged" if leave or not profile.strength else "corrected",
            remark if leave else "; ".join(filter(None, (profile.reason, remark))),
            treatment.profile,
            outlier=bool(remark),
            own_corner_stops=_stored(check.corner_stops),
            own_error_stops=_stored(check.error_stops * treatment.scatter),
            ring_stops=tuple(map(_stored, check.rings)),
        )
        if outcome.status == "unchanged":
            return outcome, None
        if not self.sink:  # a sparse copy is enough to tell how much would be clipped
            step = max(max(pixels.shape) // 256, 1)
            pixels = pixels[::step, ::step].copy()
        in_place = pixels if pixels.flags.c_contiguous and pixels.flags.writeable else None
        pixels, clipped = apply_gain(
            pixels, profile, encoding, max_gain=self.max_gain, out=in_place
        )
        return replace(outcome, clipped_share=clipped / pixels.size), pixels

    def _is_readable(self, item: Item) -> bool:
        try:
            for _ in self.source.read(item, range(len(item.frames)), reduced=True):
                pass
        except (StorageError, *IMAGE_FAULTS):
            return False
        return True


def _stored(stops: float) -> float | None:
    return round(stops, 3) if isfinite(stops) else None
