"""What is known of an image before its pixels are read."""

from dataclasses import dataclass, field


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
