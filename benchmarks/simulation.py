"""Scenes, lenses and cameras whose truth is known. None of this uses vigpipe's own code."""

import io
from collections import defaultdict
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import lensfunpy
import numpy as np
from defusedxml import ElementTree
from PIL import ExifTags, Image

HEIGHT, WIDTH = 320, 480
Y, X = np.indices((HEIGHT, WIDTH)) + 0.5 - np.reshape([HEIGHT, WIDTH], (2, 1, 1)) / 2
Y, X = np.array([Y, X]) / (np.hypot(HEIGHT, WIDTH) / 2)
"""Each pixel's place, in half-diagonals from the middle."""
JPEG_QUALITY = 92
BLOWN_FROM, BLOWN_LIGHT = 253, 8.0
"""What was white in a photo is taken to be far brighter, so it stays white behind the lens."""

_CODES = np.arange(256) / 255
_SRGB = np.where(_CODES <= 0.04045, _CODES / 12.92, ((_CODES + 0.055) / 1.055) ** 2.4)


def decoded(pixels: np.ndarray) -> np.ndarray:
    """8-bit sRGB as linear values."""
    return _SRGB[pixels]


@cache
def composed(photo: Path) -> np.ndarray:
    """The whole photo on its long side. It holds its own lens's fall-off, and a centred subject."""
    with Image.open(photo) as image:
        image.draft("RGB", (2 * WIDTH, 2 * WIDTH))
        colour = image.convert("RGB")
    if colour.height > colour.width:
        colour = colour.transpose(Image.Transpose.ROTATE_90)
    return np.asarray(colour.resize((WIDTH, HEIGHT), Image.Resampling.LANCZOS))


def window(photo: Path, rng: np.random.Generator) -> np.ndarray:
    """A random part of the mirror-tiled photo, which on average has no fall-off of its own."""
    top, left = rng.integers(2 * HEIGHT), rng.integers(2 * WIDTH)
    return np.pad(composed(photo), [(0, top), (0, left), (0, 0)], "symmetric")[top:, left:]


@dataclass(frozen=True)
class Setting:
    """One calibration of a lens: V = 1 + k₁r² + k₂r⁴ + k₃r⁶."""

    lens: str
    focal_length: float
    aperture: float
    terms: tuple[float, ...]

    def at(self, squared_radius: np.ndarray | float) -> np.ndarray:
        return np.polynomial.polynomial.polyval(squared_radius, (1, *self.terms))

    @property
    def falloff(self) -> np.ndarray:
        return self.at(X**2 + Y**2)

    @property
    def corner_stops(self) -> float:
        return float(-np.log2(self.at(1.0)))

    @property
    def exif(self) -> Image.Exif:
        names, exif = ExifTags.Base, Image.Exif()
        exif.update({names.Make: "Simulated", names.Model: "Body"})
        tags = exif.get_ifd(ExifTags.IFD.Exif)
        tags[names.LensModel] = self.lens
        tags[names.FocalLength] = self.focal_length
        tags[names.FNumber] = self.aperture
        return exif


@cache
def measured_lenses() -> list[list[Setting]]:
    """The calibrations that lensfunpy ships, where they fall steadily by 0.2 to 3 stops."""
    lenses: dict[str, dict[tuple[float, float], Setting]] = defaultdict(dict)
    database = Path(lensfunpy.__file__).with_name("db_files")
    for document in sorted(database.glob("*.xml")):
        for lens in ElementTree.parse(document).iter("lens"):
            name = f"{lens.findtext('model')}, crop {lens.findtext('cropfactor')}"
            # By distance, so that each setting ends up with its farthest focus.
            for row in sorted(lens.iter("vignetting"), key=lambda row: float(row.get("distance"))):
                place = float(row.get("focal")), float(row.get("aperture"))
                terms = tuple(float(row.get(f"k{power}", 0)) for power in (1, 2, 3))
                setting = Setting(name, *place, terms)
                curve = setting.at(np.linspace(0, 1, 40) ** 2)
                if 2**-3 < curve[-1] < 2**-0.2 and np.diff(curve).max() < 0.001:
                    lenses[name][place] = setting
    return [list(settings.values()) for settings in lenses.values()]


def any_setting(rng: np.random.Generator, least_stops: float = 0, most_stops: float = 3) -> Setting:
    """Every lens is as likely, however many of its settings were measured."""
    lenses = measured_lenses()
    while True:
        settings = lenses[rng.integers(len(lenses))]
        setting = settings[rng.integers(len(settings))]
        if least_stops <= setting.corner_stops <= most_stops:
            return setting


def microscope_light(rng: np.random.Generator) -> np.ndarray:
    """An elliptical beam, off centre, with a tilt and a ripple of 4%. Its peak is 1."""
    x, y = X - rng.uniform(-0.25, 0.25), Y - rng.uniform(-0.17, 0.17)
    beam = rng.uniform(0.3, 0.9) * x**2 + rng.uniform(0.3, 0.9) * y**2
    phases = rng.uniform(0, 2 * np.pi, 2)
    ripple = 0.04 * np.sin(4.2 * x + phases[0]) * np.sin(3.6 * y + phases[1])
    light = np.exp(ripple + rng.uniform(-0.12, 0.12) * x - beam)
    return light / light.max()


def microscope_frame(scene: np.ndarray, light: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Grey, linear and 16-bit, with the shot noise of 20,000 photons at white."""
    grey = decoded(scene).mean(axis=2)
    # A photo's blown parts are perfectly even, and would give the illumination away.
    grey *= np.where(grey > 0.97, rng.uniform(0.5, 1, grey.shape), 1)
    return rng.poisson((100 + 20_000 * grey) * light).astype(np.uint16)


@dataclass(frozen=True)
class Camera:
    """Makes JPEGs. Before sRGB, light x is shown as (1 + k) xᶜ / (xᶜ + k), an S-curve.

    c is `contrast` and k is `shoulder`. The defaults give no curve: a camera of plain sRGB.
    """

    contrast: float = 1.0
    shoulder: float = 1e9

    @classmethod
    def typical(cls, rng: np.random.Generator) -> "Camera":
        """In the range of darktable's base curves, which show light of 0.18 as 0.3 to 0.5."""
        contrast, shown = rng.uniform(1.3, 1.6), rng.uniform(0.3, 0.5)
        grey = 0.18**contrast
        return cls(contrast, grey * (1 - shown) / (shown - grey))

    def jpeg(self, scene: np.ndarray, falloff: np.ndarray, **options: object) -> bytes:
        """With no fall-off, the JPEG shows `scene` itself."""
        c, k = self.contrast, self.shoulder
        light_of = (k * _SRGB / (1 + k - _SRGB)) ** (1 / c)
        light_of[BLOWN_FROM:] = BLOWN_LIGHT
        raised = np.minimum(light_of[scene] * falloff[..., None], 1) ** c
        shown = (1 + k) * raised / (raised + k)
        coded = np.where(shown <= 0.0031308, 12.92 * shown, 1.055 * shown ** (1 / 2.4) - 0.055)
        file = io.BytesIO()
        image = Image.fromarray(np.rint(255 * coded).astype(np.uint8))
        image.save(file, "JPEG", quality=JPEG_QUALITY, **options)
        return file.getvalue()

    def shoot(self, scene: np.ndarray, falloff: np.ndarray) -> np.ndarray:
        return np.asarray(Image.open(io.BytesIO(self.jpeg(scene, falloff))))
