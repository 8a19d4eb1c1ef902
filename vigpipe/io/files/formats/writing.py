"""The choices that change how a corrected file is written."""

from dataclasses import dataclass

from vigpipe.io.files.tags.calibration import corrected_packet, without_black_level


@dataclass(frozen=True, slots=True)
class Writing:
    as_float: bool = False
    """Integer frames become float32 in the same stored levels, which only TIFF can hold."""
    subtract_black: bool = False
    """Corrected frames come without their black level, so their tags must state none."""

    def packet(self, old: bytes) -> bytes:
        """The XMP of a corrected file."""
        packet = corrected_packet(old)
        return without_black_level(packet) if self.subtract_black else packet


AS_THE_SOURCE = Writing()
