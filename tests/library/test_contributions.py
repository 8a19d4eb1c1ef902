"""However the runs overlap, every image counts once."""

import io
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image
from scenes import bowl, photo

from vigpipe.calibration.contributions import Contribution, by_setting, merged, shared_tone, weights
from vigpipe.features.hashing import BYTES, SAME_BITS, perceptual_hash
from vigpipe.inference.measure import measure
from vigpipe.optics.falloff import Radial
from vigpipe.optics.profile import Profile, Vignetting
from vigpipe.optics.tone import ToneCurve
from vigpipe.optics.transfer import Encoding
from vigpipe.state.groups import GroupKey

KEY = GroupKey(
    "acme one", "", "prime", 35, 35, 4, "", 1.5, "", False, "", "srgb", "uint8", 3, "", "", ""
)


def run(out, images, *, count=None, tangent=0.5, time="", **key):
    sample = tuple(f"{np.random.default_rng(each).bytes(BYTES).hex()} {time}" for each in images)
    shading = Vignetting(Radial("off-axis", (tangent,)))
    profile = Profile(method="auto", transfer="srgb", vignetting=shading)
    evidence = {"score": [tangent, len(sample)]}
    return [
        Contribution(KEY._replace(**key), {}, profile, evidence, sample, count or len(sample), out)
    ]


def library(*runs):
    held = []
    for each in runs:
        held = merged(held, each)
    return held


def image_count(held):
    settings = [setting for lens in by_setting(held) for setting in lens]
    return sum(np.dot(weights(each), [one.image_count for one in each]) for each in settings)


def archive_count(held):
    return len({each.archive for each in held})


@pytest.mark.parametrize("seed", range(20))
def test_any_overlapping_runs_count_each_image_once(seed):
    rng = np.random.default_rng(seed)
    spans = [range(start, start + rng.integers(1, 12)) for start in rng.integers(0, 20, 6)]
    runs = [run(f"out {at}", span) for at, span in enumerate(spans)]
    held = library(*runs)
    assert image_count(held) == pytest.approx(len(set().union(*spans)))
    assert {e.sample for e in merged(held, runs[0])} == {e.sample for e in held}


def test_runs_that_share_images_are_one_archive_and_others_are_not():
    apart = run("a", range(10)), run("b", range(20, 30))
    assert archive_count(library(*apart)) == 2
    assert archive_count(library(*apart, run("c", range(5, 25)))) == 1
    assert archive_count(library(run("a", range(10)), run("a", range(20, 30)))) == 2


@pytest.mark.parametrize(
    "again",
    [
        run("a", range(20)),  # grown
        run("a", range(8, 18), count=500),  # grown past the sample
        run("a", range(6)),  # with bad images taken out
        run("a", range(10), tangent=0.501),  # under other settings
        run("a", range(10), lens="zoom"),  # with its lens named anew
        run("b", range(10), tangent=0.7),  # mended, in another OUT
    ],
)
def test_a_later_run_over_the_same_images_has_the_last_word(again):
    (kept,) = library(run("a", range(10)), again)
    assert (kept.key, kept.sample, kept.profile) == (
        again[0].key,
        again[0].sample,
        again[0].profile,
    )


def test_an_out_that_drops_old_images_as_it_gains_new_ones_loses_no_evidence():
    assert image_count(library(run("a", range(10)), run("a", range(5, 17)))) == pytest.approx(17)


def test_one_view_at_another_time_or_aperture_is_another_image():
    first = run("a", range(10), time="09:00")
    assert image_count(library(first, run("b", range(10), time="10:00"))) == 20
    assert image_count(library(first, run("b", range(10), time="09:00", aperture=8))) == 20


def test_an_older_catalogues_images_are_known_by_their_times_or_their_out():
    def older(**more):
        return [replace(each, is_perceptual=False) for each in run("a", [99], **more)]

    assert image_count(library(older(time="09:00"), run("b", [1], time="09:00"))) == 1
    assert image_count(library(older(time="09:00"), run("b", [1], time="10:00"))) == 2
    assert [each.is_perceptual for each in library(older(), run("a", [1]))] == [True]


def test_a_camera_has_the_mean_tone_curve_if_most_of_its_images_show_one():
    def toned(count, contrast=None):
        vignetting = Vignetting(tone=contrast and ToneCurve(contrast=contrast))
        (each,) = run("a", [0])
        return replace(
            each, profile=replace(each.profile, image_count=count, vignetting=vignetting)
        )

    assert shared_tone([toned(30, 1.2), toned(10, 1.6), toned(20)]).contrast == pytest.approx(1.3)
    assert shared_tone([toned(12, 1.2), toned(10), toned(10)]) is None


def test_a_hash_survives_resizing_and_compression_and_tells_scenes_apart():
    def bits(pixels):
        cells = measure(np.asarray(pixels), Encoding("srgb"), "auto", preview=False).cells
        return np.unpackbits(np.frombuffer(bytes.fromhex(perceptual_hash(cells)), np.uint8))

    one, other = (photo(seed, bowl(2.0, (320, 480))) for seed in (0, 1))
    Image.fromarray(one).resize((300, 200)).save(copy := io.BytesIO(), "JPEG", quality=70)
    assert (bits(one) != bits(Image.open(copy))).sum() <= SAME_BITS / 2
    assert (bits(one) != bits(other)).sum() > 4 * SAME_BITS
