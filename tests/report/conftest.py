import html.parser
import io
from base64 import b64decode
from dataclasses import dataclass

import numpy as np
import pytest
import tifffile
from PIL import ExifTags, Image

import vigpipe
import vigpipe.report
from vigpipe.evaluation.demo import LENSES, farmland
from vigpipe.optics.geometry import Grid
from vigpipe.optics.transfer import SRGB

SHAPE = (160, 240)
HOSTILE = "\"'><img src=x onerror=alert(1)><script>{{7*7}}&amp;"


class Page(html.parser.HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.elements, self._texts = [], []
        self.feed(source)

    def handle_starttag(self, tag, attrs):
        self.elements.append((tag, dict(attrs)))

    def handle_data(self, data):
        if self.lasttag not in ("style", "script"):
            self._texts.append(data)

    @property
    def text(self):
        return " ".join("".join(self._texts).split())

    def all(self, tag):
        return [attributes for name, attributes in self.elements if name == tag]

    def pictures(self, alt):
        uris = (each["src"] for each in self.all("img") if alt in each["alt"])
        files = (io.BytesIO(b64decode(uri.partition(",")[2])) for uri in uris)
        return [np.asarray(Image.open(file), float) for file in files]


@dataclass
class Run:
    """A finished run, with what it handed to the report."""

    source: object
    out: object
    summary: object
    results: list
    workspace: object

    @property
    def html(self):
        return (self.out / "report.html").read_text("utf-8")


def run(source, out, **settings):
    calls, render = [], vigpipe.report.render

    def watched(*arguments, **options):
        calls.append(arguments[:3])
        return render(*arguments, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(vigpipe.report, "render", watched)
        vigpipe.run(source, out, workers=1, **settings)
    return Run(source, out, *calls[0])


def light_left():
    return np.exp2(-LENSES[1].shading.stops(Grid.of_pixels(SHAPE)))[..., None]


@pytest.fixture(scope="session")
def parse():
    return Page


@pytest.fixture(scope="session")
def hostile():
    return HOSTILE


@pytest.fixture(scope="session")
def survey(tmp_path_factory):
    """A preview of a zoom lens at two settings, with markup in every name and one broken file."""
    source, rng, names = tmp_path_factory.mktemp("survey"), np.random.default_rng(0), ExifTags.Base
    for number in range(20):
        focal_length, aperture = (24, 2.8) if number < 12 else (35, 4)
        exif = Image.Exif()
        exif[names.Model] = f"camera{HOSTILE}"
        exif.get_ifd(ExifTags.IFD.Exif).update(
            {names.LensModel: "</title>", names.FocalLength: focal_length, names.FNumber: aperture}
        )
        pixels = 255 * SRGB.encode(np.minimum(farmland(rng, SHAPE) * light_left(), 1))
        path = source / f"photo{HOSTILE}{number}.jpg"
        Image.fromarray(pixels.round().astype(np.uint8)).save(path, quality=92, exif=exif)
    (source / f"broken{HOSTILE}.jpg").write_bytes(path.read_bytes()[:40])
    (source / "tiny").mkdir()
    Image.new("RGB", (2, 2), "gray").save(source / "tiny" / "dot.png")
    return run(source, tmp_path_factory.mktemp("out"), write="none")


@pytest.fixture(scope="session")
def oddities(tmp_path_factory):
    """Frames of many kinds, given a flat field that does not fit the last two."""
    source, light = tmp_path_factory.mktemp("odd"), 0.5 * light_left()
    frames = {
        "grey": (60000 * light[..., 0]).astype(np.uint16),
        "float": np.where(np.eye(*SHAPE), np.nan, 1e6 * light[..., 0]).astype(np.float32),
        "two-bands": (60000 * light.repeat(2, axis=2)).astype(np.uint16),
        "black": np.zeros(SHAPE, np.uint8),
        "dot": np.ones((1, 1), np.uint8),
        "strip": np.ones((1, 900), np.uint8),
    }
    for name, pixels in frames.items():
        (source / name).mkdir()
        layout = {"planarconfig": "contig"} if pixels.ndim == 3 else {}
        tifffile.imwrite(source / name / "a.tif", pixels, photometric="minisblack", **layout)
    flat = tmp_path_factory.mktemp("flat") / "flat.tif"
    tifffile.imwrite(flat, light[..., 0].astype(np.float32))
    return run(source, tmp_path_factory.mktemp("out"), write="files", profiles=str(flat))
