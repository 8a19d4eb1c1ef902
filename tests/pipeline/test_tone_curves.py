"""Known profiles are in sensor light, and a camera's JPEGs are not."""

import numpy as np
import pytest
from PIL import ExifTags, Image
from scenes import SHAPE, jpeg, offsets, save, scene

import vigpipe
from vigpipe.inference.tones import typical_curve
from vigpipe.optics.transfer import SRGB

FALLOFF = 1 - 0.55 * np.hypot(*offsets()) ** 2
LENSFUN = b"""<lensdatabase version="1"><lens><maker>Acme</maker><model>Prime</model>
<mount>Acme</mount><cropfactor>1</cropfactor><calibration>
<vignetting model="pa" focal="35" aperture="4" distance="1000" k1="-0.55" k2="0" k3="0"/>
</calibration></lens></lensdatabase>"""


def shown(seed, falloff):
    """By a typical camera, whose scenes reach from the shadows to near white."""
    tone, light = typical_curve(), np.minimum(2 * scene(seed) ** 1.5, 0.85)
    return tone.apply(tone.undo(light) * falloff[..., None] ** tone.contrast)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, tags = tmp_path_factory.mktemp("camera"), {ExifTags.Base.FocalLengthIn35mmFilm: 35}
    for seed in range(10):
        pixels = np.rint(255 * SRGB.encode(shown(seed, FALLOFF))).astype(np.uint8)
        save(folder / f"in/{seed}.jpg", jpeg(pixels, exif_tags=tags))
    save(folder / "lens.xml", LENSFUN)
    return folder


@pytest.mark.parametrize(("tone_curve", "least", "most"), [(True, 0, 0.05), (False, 0.1, 1)])
def test_lensfun_is_applied_through_the_estimated_tone_curve(folder, tone_curve, least, most):
    out = folder / f"out-{tone_curve}"
    results = vigpipe.run(
        folder / "in", out, profiles=folder / "lens.xml", tone_curve=tone_curve, overlaps=False
    )
    after = SRGB.decode(np.asarray(Image.open(out / "files/0.jpg")) / 255)
    blocks = [
        each.reshape(10, 16, 15, -1).mean(axis=(1, 3)) for each in (after, shown(0, np.ones(SHAPE)))
    ]
    assert least < np.sqrt(np.mean(np.log2(blocks[0] / blocks[1]) ** 2)) < most
    (profile,) = results.profiles.values()
    sensor_stops = profile.corner_stops / profile.vignetting.contrast
    assert sensor_stops == pytest.approx(-np.log2(0.45), abs=0.01)
    assert ("camera&#39;s tone curve" in (out / "report.html").read_text("utf-8")) == tone_curve
