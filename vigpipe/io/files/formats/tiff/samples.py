"""How the samples of a TIFF page become frames, and back."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, TiffPage

from vigpipe.errors import ImageError
from vigpipe.io.files.formats import colour
from vigpipe.optics.arrays import Pixels

JPEG_COMPRESSIONS = (COMPRESSION.OJPEG, COMPRESSION.JPEG)
_ALPHAS = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)
_GREYS = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE)


@dataclass(frozen=True, slots=True)
class Samples:
    """Of a page decoded to (y, x, sample). Samples in no frame, such as masks, stay as they are."""

    frames: tuple[tuple[int, ...], ...]
    """The samples of each frame. A page of several bands has a frame for each."""
    dtype: np.dtype
    alpha: bool = False
    premultiplied: bool = False
    inks: bool = False
    inverted_from: int = 0
    """The largest value, if that is the darkest."""
    shades: tuple[int, ...] = ()
    """The grey that each index stands for, if a palette's greys are not in order."""
    keep_because: str = ""

    @classmethod
    def of(cls, page: TiffPage, *, microscopy: bool, as_bands: bool) -> Self:
        """`as_bands` says that samples are separate bands, even if the page calls them RGB."""
        if page.dtype is None or page.dtype.kind not in "buif" or page.imagedepth > 1:
            raise ImageError("this TIFF's samples are complex, of mixed depth or in 3-D tiles")
        dtype = np.dtype("uint8" if page.dtype.kind == "b" else page.dtype.name)
        kind, count, bits = page.photometric, page.samplesperpixel, page.bitspersample
        shades: tuple[int, ...] = ()
        if kind == PHOTOMETRIC.YCBCR and page.compression in JPEG_COMPRESSIONS:
            kind = PHOTOMETRIC.RGB
        elif kind == PHOTOMETRIC.RGB and as_bands:
            kind = PHOTOMETRIC.MINISBLACK
        elif kind == PHOTOMETRIC.PALETTE and (microscopy or _is_ramp(page.colormap)):
            kind = PHOTOMETRIC.MINISBLACK  # the palette only tints intensities for display
        elif kind == PHOTOMETRIC.PALETTE and count == 1 and (shades := _greys(page.colormap, bits)):
            kind = PHOTOMETRIC.MINISBLACK
        inks = kind == PHOTOMETRIC.SEPARATED and count >= 4 and dtype.kind == "u"
        colours = 4 if inks else 3 if kind == PHOTOMETRIC.RGB and count >= 3 else 1
        if reason := _keep_because(kind, bits, colours):
            return cls((tuple(range(count)),), dtype, keep_because=reason)
        alphas = [i for i, extra in enumerate(page.extrasamples, colours) if extra in _ALPHAS]
        alphas = [index for index in alphas if index < count][:1]
        inverted = inks or (kind == PHOTOMETRIC.MINISWHITE and dtype.kind == "u")
        inverted_from = 2**bits - 1 if inverted else 0
        if colours == 1 and count - len(alphas) > 1:
            bands = tuple((index, *alphas) for index in range(count) if index not in alphas)
            return cls(bands, dtype, bool(alphas), inverted_from=inverted_from)
        premultiplied = (
            bool(alphas) and EXTRASAMPLE.ASSOCALPHA in page.extrasamples and not inverted
        )
        frames = ((*range(colours), *alphas),)
        return cls(frames, dtype, bool(alphas), premultiplied, inks, inverted_from, shades)

    def shape(self, page: TiffPage) -> tuple[int, ...]:
        channels = len(self.frames[0]) - self.inks
        return (page.imagelength, page.imagewidth, channels)[: 3 if channels > 1 else 2]

    def take(self, stored: Pixels, frame: int) -> Pixels:
        """A frame's pixels, which share memory with `stored` only if they are all of it."""
        pixels = stored if self._is_plain(stored) else self._chosen(stored, frame)
        if self.shades:
            pixels = np.array(self.shades, self.dtype)[pixels]
        if self.inks:
            pixels = np.dstack([colour.rgb_from_paper(pixels[..., :4]), pixels[..., 4:]])
        if self.premultiplied:
            colour.scale_by_alpha(pixels, -1)
        return np.ascontiguousarray(pixels[..., 0] if pixels.shape[2] == 1 else pixels)

    def put(self, stored: Pixels, frame: int, pixels: Pixels) -> Pixels:
        """The page with a frame replaced. It may reuse `stored`, and is float32 if the frame is.

        With `shades`, it holds greys and no longer indices.
        """
        pixels = np.atleast_3d(pixels)
        if self._is_plain(stored):
            return pixels
        if self.inks and pixels.dtype.kind == "f":
            raise ImageError("CMYK cannot be written as float32")
        stored = stored.astype(pixels.dtype, copy=False)
        if self.inks:
            rgb, pixels = pixels[..., :3], self._chosen(stored, frame)
            colour.repaint_paper(pixels[..., :4], rgb)
        else:
            pixels = pixels.copy()
        if self.premultiplied:
            opaque = 1 if self.dtype.kind == "f" else np.iinfo(self.dtype.name).max
            colour.scale_by_alpha(pixels, 1, opaque)
        stored[..., self.frames[frame]] = self._invert(pixels)
        return stored

    def _is_plain(self, stored: Pixels) -> bool:
        whole = len(self.frames) == 1 and len(self.frames[0]) == stored.shape[2]
        return whole and not (self.inverted_from or self.premultiplied)

    def _chosen(self, stored: Pixels, frame: int) -> Pixels:
        return self._invert(stored.take(self.frames[frame], axis=2))

    def _invert(self, pixels: Pixels) -> Pixels:
        if self.inverted_from:
            light = pixels[..., : pixels.shape[2] - self.alpha]
            most = np.inf if light.dtype.kind == "f" else self.inverted_from
            light[:] = self.inverted_from - np.minimum(light, most)
        return pixels


def _is_ramp(palette: Pixels | None) -> bool:
    """Whether it runs evenly from black to one colour, such as white or a stain's green."""
    if palette is None or not palette[:, -1].any():
        return False
    ramp = np.outer(palette[:, -1], np.linspace(0, 1, palette.shape[1]))
    return bool(np.abs(palette - ramp).max() <= palette.max() / 200)


def _greys(palette: Pixels | None, bits: int) -> tuple[int, ...]:
    if palette is None or palette.shape != (3, 2**bits) or np.ptp(palette, axis=0).any():
        return ()
    stated_bits = 16 if palette.max() > 255 else 8  # TIFF asks for 16, and some writers give 8
    return tuple((palette[0] >> max(stated_bits - bits, 0)).tolist())


def _keep_because(kind: int, bits: int, colours: int) -> str:
    if not isinstance(bits, int):
        raise ImageError("this TIFF's samples are of mixed depth")
    if bits < 8:
        return f"a {bits}-bit image has too few shades to correct"
    if kind == PHOTOMETRIC.PALETTE:
        return "the values of a palette TIFF are labels, not light"
    if colours == 1 and kind not in _GREYS:
        return f"the TIFF colour space {getattr(kind, 'name', kind)} is not supported"
    return ""
