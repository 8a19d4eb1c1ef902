"""What is known of an image before its pixels are read."""

import re
from dataclasses import dataclass, field

_INSTRUMENTS = re.compile(
    r"microscop|scan|perfection|hamamatsu|\bandor\b|photometrics|qimaging|\bpco\b|yokogawa|keyence"
    r"|molecular devices|perkin ?elmer|revvity|cytiva|ge healthcare|thermo|cellomics|biotek|evident"
    r"|axio|leica microsystems|\bdfc ?\d|\bds-[fqr]i|\bdp\d\d\b|toupcam|touptek|amscope|\bmotic"
    r"|aperio|3dhistech|epson|plustek|noritsu|imacon|microtek",
    re.IGNORECASE,
)
"""Makers and models of microscopes, their cameras, and scanners."""


@dataclass(frozen=True, slots=True)
class Tags:
    """What a camera or a user says of an image. Empty text and zero mean unknown."""

    make: str = ""
    camera: str = ""
    serial: str = ""
    lens: str = ""
    focal_length: float = 0.0
    """In mm."""
    focal_length_35mm: float = 0.0
    aperture: float = 0.0
    """The f-number."""
    band: str = ""
    """A multispectral band, or a channel of a stack."""
    crop: str = ""
    """How the frame was cut from the sensor's, such as `digital zoom 2`. Empty if it was not."""
    panorama: bool = False
    raw: bool = False
    lens_correction: str = ""
    """`on` or `off`, if the camera or an editor says whether it corrected vignetting."""
    corrected: bool = False
    """Whether vigpipe wrote this image."""
    time: str = ""
    """When it was taken, as `2024-05-31T14:02:09`."""
    factory: str = ""
    """The maker's calibration as JSON text, for `exchange.factory`."""
    focus_distance: float = 0.0
    """In metres."""
    objective: str = ""
    microscope: bool = False
    """Whether a microscope's software wrote the file, or it is named as such software does."""
    exposure: float = 0.0
    """In seconds."""
    iso: float = 0.0
    binning: float = 0.0
    """The sensor's pixels along one side of the frame's."""
    region: str = ""
    """Where the frame starts on the sensor, as `LEFT TOP` in unbinned pixels."""
    crop_factor: float = 0.0
    """From the focal-plane resolution, which a resized copy may have kept in error."""

    @property
    def is_camera(self) -> bool:
        """Whether the tags name a camera that takes photos or surveys, through a round lens.

        >>> Tags("DJI", "FC6310").is_camera, Tags("Hamamatsu", "C11440").is_camera, Tags().is_camera
        (True, False, False)
        """
        is_named = bool(self.make or self.camera or self.lens or self.focal_length)
        return is_named and self.instrument != "microscope"

    @property
    def instrument(self) -> str:
        """`camera` or `microscope`, or `auto` if the tags do not tell: a body may be on either.

        >>> Tags("Sony", focal_length=24).instrument, Tags("Sony").instrument
        ('camera', 'auto')
        """
        if self.microscope or _INSTRUMENTS.search(f"{self.make} {self.camera}"):
            return "microscope"
        is_multispectral = self.band and self.make
        return "camera" if self.lens or self.focal_length or is_multispectral else "auto"


@dataclass(frozen=True, slots=True)
class Frame:
    """One image: a whole photo, or one plane of a stack, as decoding will give it."""

    shape: tuple[int, ...]
    """(y, x) or (y, x, channel), in sensor orientation."""
    dtype: str
    transfer: str = ""
    """What the ICC profile or the tags say, named as in `optics.transfer`. Empty if nothing."""
    black_level: float | None = None
    white_level: float | None = None
    alpha: bool = False
    tags: Tags = field(default_factory=Tags)
    keep_because: str = ""
    """Why this image must be left as it is, such as `a 1-bit image has no shades to correct`."""
    name: str = ""
    """Its path in the catalogue if that is not its entry's, such as `images/17` in a Zarr store."""
    stack: str = ""
    """Frames with no camera tags pool within this, such as a Zarr array. Empty means the folder."""
    no_data: tuple[float, ...] = ()
    """Stored values that stand for no measurement. NaN needs no entry."""
    channel: int | None = None
    """Its place among the bands of its stack, from 0."""
    scalable: bool = False
    """Whether its tags carry a scale, so that a result which would overflow can be made to fit."""
    caveat: str = ""
    """What a corrected copy cannot keep, for the catalogue."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "no_data", tuple(self.no_data))  # JSON gives a list

    @property
    def colours(self) -> int:
        """The channels that hold light."""
        return (self.shape[2] if len(self.shape) > 2 else 1) - self.alpha
