from pathlib import Path

import numpy as np
import tifffile
from formats import specimens
from guides.following import follow
from guides.printed import not_printed
from scenes import SHAPE, bowl, gain_error_stops, jpeg, save, shoot
from surveys import flight

from vigpipe.io.files.tags import xmp

Y, X = np.indices(SHAPE)
FALLOFF = 1 - 2e-5 * ((X - 120) ** 2 + (Y - 80) ** 2)
FACTORY = (
    specimens.sequence("VignettingCenter", 120, 80)
    + specimens.sequence("VignettingPolynomial", 0, -2e-5)
    + specimens.sequence("RadiometricCalibration", 1e-4, 0, 0)
)


def save_band(path, name, pixels, calibration=""):
    packet = specimens.xmp(elements=f"<Camera:BandName>{name}</Camera:BandName>{calibration}")
    camera = [(271, "s", 0, "MicaSense"), (272, "s", 0, "Altum"), (50714, "H", 1, 4800)]
    tags = [*camera, (700, 1, len(packet), packet)]
    tifffile.imwrite(path, pixels.astype("u2"), extratags=tags, metadata=None)


def test_the_surveyors_guide(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    drone = {"camera": "Drone", "lens": "", "focal": 9, "aperture": 2.8}
    for number, pixels in enumerate(flight(bowl(1.2))):
        save(Path(f"flight/{number:03}.jpg"), jpeg(pixels, **drone))
    shoot("next-flight", 1, first=20, **drone)
    light = np.random.default_rng(0).integers(40000, 56000, SHAPE)
    for folder in "flight", "next-flight":
        save_band(f"{folder}/IMG_0000_4.tif", "NIR", 4800 + light, FACTORY)
        save_band(f"{folder}/IMG_0000_6.tif", "LWIR", light)

    follow("surveyor.md")

    output = capsys.readouterr().out
    assert not not_printed("surveyor.md", output), output
    for folder, out, photo in (
        ("flight", "corrected", "003"),
        ("next-flight", "next-corrected", "020"),
    ):
        source, result = f"{folder}/{photo}.jpg", f"{out}/files/{photo}.jpg"
        assert gain_error_stops(source, result, bowl(1.2)) < 0.08
        assert (tifffile.imread(f"{out}/files/IMG_0000_6.tif") == light).all()
        with tifffile.TiffFile(f"{out}/files/IMG_0000_4.tif") as tiff:
            scale = xmp.number(tiff.pages.first.tags[700].value, "RadiometricCalibration")
            radiance = scale * (tiff.asarray() - 4800.0)
        np.testing.assert_allclose(radiance, 1e-4 * light / FALLOFF, rtol=0.005)
    assert tifffile.imread("next-float/files/020.jpg.tif").dtype == np.float32
    assert tifffile.imread("next-float/files/IMG_0000_4.tif").max() > 65535
