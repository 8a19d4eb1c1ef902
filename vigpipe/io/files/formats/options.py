"""The choices that change how a corrected file is written."""

from dataclasses import dataclass

from vigpipe.io.files.tags import xmp
from vigpipe.io.files.tags.calibration import corrected_packet, without_black_level

MARK_FORMAT = "2"
"""Format 2 added the profile and the version. The namespace stays, so older releases know it."""


@dataclass(frozen=True, slots=True)
class WriteOptions:
    as_float: bool = False
    """Integer frames become float32 in the same stored levels, which only TIFF can hold."""
    subtract_black: bool = False
    """Corrected frames come without their black level, so their tags must state none."""
    profiles: tuple[str, ...] = ()
    """The ids of the profiles that the file's frames are corrected with."""
    written_by: str = ""
    """The version of vigpipe."""

    def packet(self, old: bytes) -> bytes:
        """The XMP of a corrected file."""
        packet = corrected_packet(old)
        if self.written_by:
            names = "Version", "Profile", "Format"
            values = self.written_by, " ".join(self.profiles), MARK_FORMAT
            for name, value in zip(names, values, strict=True):
                packet = xmp.with_own_property(packet, name, value.encode())
        return without_black_level(packet) if self.subtract_black else packet


DEFAULT_OPTIONS = WriteOptions()
