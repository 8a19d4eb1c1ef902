"""Small image files, made with libraries other than the code under test where one can."""

import struct
import zlib
from io import BytesIO

import numpy as np
import tifffile
from PIL import Image, ImageCms

from vigpipe.io.files import formats

SRGB_PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
LENS = "EF50mm f/1.8"


def scene(shape=(48, 64, 3), dtype="uint8", top=None):
    """Smooth, and different under every turn and mirroring."""
    y, x = np.meshgrid(*(np.linspace(0, 1, side) for side in shape[:2]), indexing="ij")
    light = 0.2 + 0.4 * x + 0.2 * y
    if len(shape) == 3:
        light = light[..., None] * np.linspace(1, 0.7, shape[2])
    return (light * (top or (1 if np.dtype(dtype).kind == "f" else np.iinfo(dtype).max))).astype(
        dtype
    )


def grainy(shape, dtype="uint8"):
    return scene(shape, dtype) + np.random.default_rng(0).integers(0, 20, shape).astype(dtype)


def darker(pixels):
    return (pixels * 0.75).astype(pixels.dtype)


def darken(index, pixels):
    pixels[...] = darker(pixels)
    return pixels


def darken_colours(index, pixels):
    darken(index, pixels[..., :-1])
    return pixels


def error(first, second):
    assert np.shape(first) == np.shape(second)
    return np.abs(np.asarray(first, float) - np.asarray(second, float)).mean()


def frames(data, name="file"):
    return formats.describe(BytesIO(data), name, max_pixels=10**7)


def tags(data):
    return frames(data)[0].tags


def planes(data, name="file"):
    """Every frame's pixels, held to what `describe` promised."""
    promised = frames(data, name)
    found = list(formats.read(BytesIO(data), name, range(len(promised)), reduced=False))
    for frame, pixels in zip(promised, found, strict=True):
        assert (pixels.shape, pixels.dtype) == (frame.shape, np.dtype(frame.dtype))
        assert pixels.flags.writeable and pixels.flags.c_contiguous
    return found


def rewritten(data, change=darken, name="file"):
    target = BytesIO()
    assert formats.rewrite(BytesIO(data), name, target, change)
    return target.getvalue()


def opened(data):
    return Image.open(BytesIO(data))


def saved(format, pixels=None, **options):
    image = scene() if pixels is None else pixels
    image, result = Image.fromarray(image) if isinstance(image, np.ndarray) else image, BytesIO()
    image.save(result, format, **options)
    return result.getvalue()


def tiff(pixels, **options):
    result = BytesIO()
    tifffile.imwrite(result, pixels, **options)
    return result.getvalue()


def exif(settings=None, main=None):
    result = Image.Exif()
    result.update({271: "Canon", 272: "Canon EOS 5D"} | (main or {}))
    usual = {33437: 2.8, 37386: 50.0, 36867: "2024:05:31 14:02:09", 0xA434: LENS}
    result[34665] = {k: v for k, v in (usual | (settings or {})).items() if v is not None}
    result[34853] = {1: "N", 2: (52.0, 30.0, 0.0)}
    return result.tobytes()


def xmp(attributes="", elements=""):
    prefixes = ("aux", "crs", "Camera", "GPano")
    namespaces = " ".join(f'xmlns:{prefix}="urn:example:{prefix}"' for prefix in prefixes)
    namespaces += ' xmlns:dc="http://purl.org/dc/elements/1.1/"'
    return (
        '<x:xmpmeta xmlns:x="adobe:ns:meta/">'
        '<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">'
        f'<rdf:Description rdf:about="" {namespaces} dc:source="Zoë" {attributes}>{elements}'
        "</rdf:Description></rdf:RDF></x:xmpmeta>"
    ).encode()


def sequence(name, *items):
    listed = "".join(f"\n <rdf:li>{item}</rdf:li>" for item in items)
    return f"<Camera:{name}><rdf:Seq>{listed}</rdf:Seq></Camera:{name}>"


MICASENSE = xmp(
    elements="<Camera:BandName>Red edge</Camera:BandName>"
    + sequence("VignettingCenter", 31.5, 23.5)
    + sequence("VignettingPolynomial", "0", "-2.5e-04")
)


def segment(marker, body):
    return struct.pack(">BBH", 0xFF, marker, len(body) + 2) + body


def with_segments(jpeg, *segments):
    return jpeg[:2] + b"".join(segments) + jpeg[2:]


def chunk(kind, body):
    return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))


def with_chunks(png, *chunks):
    return png[:33] + b"".join(chunks) + png[33:]


def directory(rows, start):
    """A little-endian TIFF directory for offset `start`, from {code: (type, count, bytes)}."""
    table, heap = struct.pack("<H", len(rows)), b""
    for code, (kind, count, data) in sorted(rows.items()):
        at = start + 6 + 12 * len(rows) + len(heap)
        field = data.ljust(4, b"\0") if len(data) <= 4 else struct.pack("<I", at)
        table += struct.pack("<HHI", code, kind, count) + field
        heap += data + bytes(len(data) % 2) if len(data) > 4 else b""
    return table + bytes(4) + heap


def text(value):
    return 2, len(value) + 1, value.encode() + b"\0"


def shorts(*values):
    return 3, len(values), struct.pack(f"<{len(values)}H", *values)


def longs(*values):
    return 4, len(values), struct.pack(f"<{len(values)}I", *values)


NOTE_OFFSET = 8 + 6 + 12


def camera_block(make, model, note, rows=None, data=b""):
    """A TIFF structure whose maker note lies at `NOTE_OFFSET`, and `data` at 1024."""
    body = directory({37500: (7, len(note), note)}, 8).ljust(1016, b"\0") + data
    main = {271: text(make), 272: text(model), 34665: longs(8)} | (rows or {})
    return b"II*\0" + struct.pack("<I", 8 + len(body)) + body + directory(main, 8 + len(body))


def canon_note():
    """Its values lie at offsets from the start of the file, as Canon's do."""
    return directory({0x95: text(LENS), 0x4016: longs(24, 0, 0, 0, 0, 1)}, NOTE_OFFSET)


def camera_tiff(pixels, rows=None, compress=False):
    data = pixels.astype("<u2").tobytes()
    data = zlib.compress(data) if compress else data
    data += bytes(len(data) % 2)
    layout = {
        256: longs(pixels.shape[1]),
        257: longs(pixels.shape[0]),
        258: shorts(16),
        259: shorts(8 if compress else 1),
        262: shorts(1),
        273: longs(1024),
        277: shorts(1),
        278: longs(pixels.shape[0]),
        279: longs(len(data)),
    }
    return camera_block("Canon", "Canon EOS 5D", canon_note(), layout | (rows or {}), data)


def dng(shape=(48, 64), orientation=1, more=None):
    mosaic = {
        254: longs(0),
        262: shorts(32803),
        274: shorts(orientation),
        33421: shorts(2, 2),
        33422: (1, 4, bytes([0, 1, 1, 2])),
        50706: (1, 4, bytes([1, 4, 0, 0])),
        50714: shorts(256),
        50717: shorts(4256),
        50728: (5, 3, struct.pack("<6I", *[1] * 6)),
    }
    return camera_tiff(scene(shape, "uint16", 4000) + 256, mosaic | (more or {}))


def heic(pixels=None, **options):
    import pillow_heif

    pixels, result = scene() if pixels is None else pixels, BytesIO()
    mode = ("L", "LA", "RGB", "RGBA")[np.atleast_3d(pixels).shape[2] - 1]
    mode += ";16" if pixels.dtype == np.uint16 else ""
    speed = {"preset": "ultrafast", "x265:pools": "none"}
    pillow_heif.encode(
        mode, pixels.shape[1::-1], pixels.tobytes(), result, quality=80, enc_params=speed, **options
    )
    return result.getvalue()


def tagged(format, orientation=1):
    """A photo with EXIF, GPS, XMP and an ICC profile."""
    blocks = {"exif": exif(main={274: orientation}), "icc_profile": SRGB_PROFILE}
    if format == "HEIC":
        return heic(xmp=MICASENSE, **blocks)
    if format == "PNG":
        packet = chunk(b"iTXt", b"XML:com.adobe.xmp\0\1\0\0\0" + zlib.compress(MICASENSE))
        return with_chunks(saved("PNG", **blocks), packet)
    if format == "TIFF":
        packet = {274: orientation, 700: MICASENSE}
        return saved("TIFF", **blocks | {"exif": exif(main=packet)})
    return saved(format, xmp=MICASENSE, quality=90, **blocks)
