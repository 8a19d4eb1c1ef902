"""GeoTIFFs as GDAL writes them, corrected, and read back by GDAL."""

import re
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from io import BytesIO

import numpy as np
import pytest
import rasterio
import tifffile
from formats import specimens as make
from formats.specimens import planes, rewritten
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.enums import ColorInterp

import vigpipe
from vigpipe.io.files.formats.tiff import cog
from vigpipe.io.files.tags.ifd import TiffBlock

SHAPE = 150, 270
Y, X = np.indices(SHAPE)
VALID = (X > 30) & (X + Y < 361)
"""Its edges cut through the pixels of every overview."""


def light(bands=1, dtype="f4"):
    return np.random.default_rng(0).uniform(60, 100, (bands, *SHAPE)).astype(dtype)


def geotiff(pixels, driver="COG", mask=None, tags=None, **options):
    count, height, width = pixels.shape
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(1, 0, 5e5, 0, -1, 5e6)}
    tiles = {"blocksize": 128, "resampling": "nearest"} if driver == "COG" else {}
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True), rasterio.MemoryFile() as file:
        with file.open(
            driver, width, height, count, dtype=pixels.dtype, **place | tiles | options
        ) as image:
            if count == 4:
                image.colorinterp = [ColorInterp[c] for c in ("red", "green", "blue", "alpha")]
            image.write(pixels)
            image.update_tags(1, **tags or {})
            if mask is not None:
                image.write_mask(mask)
        return file.read()


def levels(source):
    """What GDAL reads at full size and in each overview, masked."""

    def opened(**level):
        return rasterio.open(BytesIO(source) if isinstance(source, bytes) else source, **level)

    with opened() as image:
        found, count = [image.read(masked=True)], len(image.overviews(1))
    for level in range(count):
        with opened(overview_level=level) as image:
            found.append(image.read(masked=True))
    return found


def doubled(index, pixels):
    colours = np.atleast_3d(pixels)[..., :3]
    colours[colours > 0] *= 2
    return pixels


@pytest.fixture
def web(tmp_path):
    """Serves ranges of the files in `tmp_path`."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            data = (tmp_path / self.path[1:]).read_bytes()
            asked = re.findall(r"\d+", self.headers.get("Range", ""))
            first, last = map(int, asked or (0, len(data)))
            part = data[first : last + 1]
            self.send_response(206 if asked else 200)
            self.send_header("Content-Range", f"bytes {first}-{first + len(part) - 1}/{len(data)}")
            self.send_header("Content-Length", len(part))
            self.end_headers()
            self.wfile.write(part if self.command == "GET" else b"")

        do_HEAD = do_GET

        def log_message(self, *arguments):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        with rasterio.Env(GDAL_DISABLE_READDIR_ON_OPEN="EMPTY_DIR", GDAL_HTTP_TIMEOUT=20):
            yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_gdal_reads_a_corrected_cog_over_http_with_its_sources_mask(tmp_path, web):
    falloff = 1 - ((X - 134.5) ** 2 + (Y - 74.5) ** 2) / 60000
    tifffile.imwrite(tmp_path / "flat.tif", falloff.astype("f4"))
    (tmp_path / "in").mkdir()
    source = geotiff((100 * light() * falloff).astype("u2"), mask=VALID, compress="deflate")
    (tmp_path / "in/a.tif").write_bytes(source)

    vigpipe.run(tmp_path / "in", tmp_path / "out", profiles=str(tmp_path / "flat.tif"))

    before, after = levels(f"{web}/in/a.tif"), levels(f"{web}/out/files/a.tif")
    assert len(after) == 3
    assert_array_equal(after[0].mask[0], ~VALID)
    assert_allclose(after[0].compressed(), 100 * light()[0][VALID], rtol=0.01)
    for old, new in zip(before, after, strict=True):
        assert_array_equal(new.mask, old.mask)
        assert new.mean() == pytest.approx(8000, rel=0.01)
    with rasterio.open(f"{web}/out/files/a.tif") as image:
        assert image.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"


def with_alpha(pixels):
    return np.concatenate([pixels * VALID, 255 * VALID[None]]).astype("u1")


def with_holes_of_their_own(pixels):
    return np.where([VALID, VALID[::-1]], pixels, np.nan)


CASES = {
    "a value": (np.where(VALID, light(), -9999), {"nodata": -9999}),
    "zero in RGB": (light(3, "u1") * VALID, {"nodata": 0, "bigtiff": "yes"}),
    "NaN": (np.where(VALID, light(), np.nan), {"nodata": np.nan, "predictor": "yes"}),
    "sparse": (light(1, "u2") * (X > 130), {"nodata": 0, "sparse_ok": True}),
    "a mask": (light(2, "u2") * VALID, {"mask": VALID, "compress": "none"}),
    "alpha": (with_alpha(light(3)), {}),
    "LERC": (np.where(VALID, light(), np.nan), {"nodata": np.nan, "compress": "lerc_zstd"}),
    "LERC bands": (np.where(VALID, light(2), np.nan), {"nodata": np.nan, "compress": "lerc"}),
    "LERC masks": (with_holes_of_their_own(light(2)), {"nodata": np.nan, "compress": "lerc"}),
    "LERC alpha": (with_alpha(light(3)), {"compress": "lerc_deflate"}),
    "LERC whole": (light(3, "u2"), {"compress": "lerc"}),
}


@pytest.mark.parametrize("case", CASES)
def test_no_data_stays_no_data_at_every_level(case):
    pixels, options = CASES[case]
    source = geotiff(pixels, **options)
    result = rewritten(source, doubled)
    before, after = levels(source), levels(result)
    assert_array_equal(after[0][:3].compressed(), 2 * before[0][:3].compressed())
    for old, new in zip(before, after, strict=True):
        assert_array_equal(np.ma.getmaskarray(new), np.ma.getmaskarray(old))
        assert 120 <= new[:3].min() < new[:3].max() <= 200

    with tifffile.TiffFile(BytesIO(result)) as tiff:
        tables = [page.offset for page in tiff.pages]
        blocks = [zip(page.dataoffsets, page.databytecounts, strict=True) for page in tiff.pages]
    blocks = [(at, size) for page in blocks for at, size in page if size]
    assert (
        cog.layout_text(TiffBlock.of_bytes(result))
        == cog.layout_text(TiffBlock.of_bytes(source))
        != b""
    )
    assert tables == sorted(tables) and tables[-1] < min(blocks)[0]
    for at, size in blocks:
        assert int.from_bytes(result[at - 4 : at], "little") == size
        assert result[at + size - 4 : at + size] == result[at + size : at + size + 4]


@pytest.mark.parametrize("resampling", ["average", "cubic"])
def test_an_overviews_edge_is_corrected_when_sizes_do_not_divide(resampling):
    pixels = np.where(VALID, 80, -9999).astype("f4")[None, :149, :267]
    source = geotiff(pixels, nodata=-9999, resampling=resampling)
    for old, new in zip(levels(source), levels(rewritten(source, doubled)), strict=True):
        assert_array_equal(new.mask, old.mask)
        assert set(new.compressed()) == {160}


@pytest.mark.parametrize("compress", ["jpeg", "webp"])
def test_a_lossy_cog_keeps_its_transparency(compress):
    source = geotiff(with_alpha(np.full((3, *SHAPE), 80)), compress=compress)
    for old, new in zip(levels(source), levels(rewritten(source, doubled)), strict=True):
        assert_array_equal(new.mask, old.mask)
        assert new.mask.any() and np.median(new[:3].compressed()) == pytest.approx(160, abs=3)


def test_a_layout_that_cannot_be_kept_is_no_longer_promised(monkeypatch):
    monkeypatch.setattr(cog, "_POINTERS", (34735,))  # as if the GeoTIFF keys could not move
    result = rewritten(geotiff(light(1, "u2"), mask=VALID), doubled)
    assert b"BLOCK_LEADER" not in result
    assert_array_equal(levels(result)[0].compressed(), 2 * light(1, "u2")[0][VALID])


def test_the_overviews_of_a_band_that_is_left_alone_stay_as_they_are():
    source = geotiff(light(2, "u2"))
    result = rewritten(source, lambda index, pixels: None if index else pixels * 2)
    before, after = levels(source)[1], levels(result)[1]
    assert_array_equal(after[1], before[1])
    assert after[0].mean() == pytest.approx(2 * before[0].mean(), rel=0.01)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"endianness": "big"},
        {"tiled": True, "blockxsize": 64, "blockysize": 32, "interleave": "band"},
    ],
    ids=str,
)
def test_floats_with_the_horizontal_predictor(dtype, options):
    source = geotiff(light(2, dtype), "GTiff", compress="lzw", predictor=2, **options)
    assert_array_equal(planes(source), light(2, dtype))
    result = rewritten(source, doubled)
    assert_array_equal(levels(result)[0], 2 * light(2, dtype))
    assert_array_equal(planes(result), 2 * light(2, dtype))


def test_statistics_of_the_old_pixels_are_dropped_and_the_rest_is_kept():
    statistics = {f"STATISTICS_{name}": 80 for name in ("MEAN", "MAXIMUM", "HISTOBINVALUES")}
    source = geotiff(light(), "GTiff", tags=statistics | {"actual_range": "{60,100}", "sun": "low"})
    with rasterio.open(BytesIO(rewritten(source))) as image:
        assert image.tags(1) == {"sun": "low"}


@pytest.mark.parametrize(("least", "most", "kept"), [(60, 100, set()), (0, 4095, {280, 281})])
def test_extremes_in_tiff_tags_are_dropped_unless_they_give_the_bit_depth(least, most, kept):
    tags = [(280, "H", 1, least), (281, "H", 1, most), (340, "H", 1, 60), (341, "H", 1, 100)]
    result = rewritten(make.tiff(light(1, "u2")[0], extratags=tags))
    assert {280, 281, 340, 341} & {*TiffBlock.of_bytes(result).first().entries} == kept
