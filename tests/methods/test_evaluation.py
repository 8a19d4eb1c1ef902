import numpy as np
import pytest
import xarray
from methods.method_scenes import eight_bit, scene
from PIL import Image

from vigpipe.errors import VigpipeError
from vigpipe.evaluation.experiments import evaluate, summary_rows
from vigpipe.evaluation.metrics import Reference, parameter_errors
from vigpipe.evaluation.photos import read_photo
from vigpipe.evaluation.synthetic import EXPERIMENTS, Trial, dim
from vigpipe.optics.falloff import Radial
from vigpipe.optics.geometry import Geometry
from vigpipe.optics.profile import Profile, Vignetting


@pytest.fixture(scope="module")
def photos(tmp_path_factory):
    folder = tmp_path_factory.mktemp("photos")
    (folder / "trip").mkdir()
    wall = Image.fromarray(eight_bit(scene(shape=(150, 600))))
    wall.save(folder / "trip" / "colour.png")
    wall.convert("L").save(folder / "grey.PNG")
    (folder / "broken.jpg").write_text("not a photo")
    (folder / "notes.txt").write_text("not a photo either")
    return folder


@pytest.fixture(scope="module")
def finished(photos, tmp_path_factory):
    out, progress = tmp_path_factory.mktemp("out") / "new", []
    evaluation = evaluate(
        photos,
        out,
        methods=["chromaticity", "bright-channel"],
        workers=2,
        on_progress=lambda *counts: progress.append(counts),
    )
    return evaluation, out, progress


def test_correction_improves_every_metric(finished):
    trial = finished[0].sel(photo="trip/colour.png", experiment="yu-aperture")
    before, after = trial.sel(estimator="uncorrected"), trial.sel(estimator="chromaticity")
    assert after.psnr > 40 > 25 > before.psnr
    assert after.snr > before.snr + 15
    assert after.ssim > before.ssim
    assert after.delta_e < 1 < before.delta_e
    assert after.corner_error < 0.05 < before.corner_error
    assert after.shape_error < 5 < before.shape_error
    assert after.time > before.time


def test_a_refusal_scores_as_uncorrected_and_says_why(finished):
    grey = finished[0].sel(photo="grey.PNG", experiment="cho")
    refused = grey.sel(estimator="chromaticity")
    assert not refused.corrected
    assert "grey" in refused.reason.item()
    assert refused.psnr == grey.psnr.sel(estimator="uncorrected")


def test_writes_the_dataset_and_the_plot(finished):
    evaluation, out, _ = finished
    stored = xarray.open_zarr(out / "evaluation.zarr")
    xarray.testing.assert_identical(stored.load(), evaluation)
    assert stored.format_version == 1
    assert stored.psnr.units == "dB"
    assert [note.split(":")[0] for note in stored.left_out] == ["broken.jpg"]
    with Image.open(out / "evaluation.png") as plot:
        assert len(plot.convert("RGB").getcolors(2**24)) > 3


def test_progress_counts_the_files(finished):
    assert finished[2] == [(0, 3), (1, 3), (2, 3), (3, 3)]


def test_the_table_has_a_row_for_each_experiment_and_method(finished):
    header, *rows = summary_rows(finished[0])
    assert len(rows) == len(EXPERIMENTS) * 3
    row = dict(zip(header, rows[1], strict=True))
    mean = finished[0].psnr.sel(experiment="cho", estimator="chromaticity").mean().item()
    assert (row["experiment"], row["method"]) == ("cho", "chromaticity")
    assert (row["PSNR (dB)"], row["left as is"]) == (f"{mean:.2f}", "1")


def test_scores_do_not_depend_on_the_workers_or_the_other_methods(photos, finished, tmp_path):
    again = evaluate(photos, tmp_path, methods=["bright-channel"], workers=1)
    xarray.testing.assert_equal(again.psnr, finished[0].psnr.sel(estimator=again.estimator))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"methods": ["entrpy"]}, "unknown method 'entrpy'"),
        ({"methods": []}, "no method"),
        ({"count": 0}, "count is 0"),
        ({"seed": -1}, "seed is -1"),
        ({"workers": 0}, "workers is 0"),
    ],
)
def test_bad_settings_are_refused(photos, tmp_path, settings, message):
    with pytest.raises(VigpipeError, match=message):
        evaluate(photos, tmp_path, **settings)


def test_bad_folders_are_refused(photos, tmp_path):
    with pytest.raises(VigpipeError, match="is not a folder"):
        evaluate(tmp_path / "missing", tmp_path)
    with pytest.raises(VigpipeError, match="holds no photos"):
        evaluate(tmp_path, tmp_path)
    Image.new("RGB", (8, 8)).save(tmp_path / "icon.png")
    with pytest.raises(VigpipeError, match=r"icon\.png: it is too small"):
        evaluate(tmp_path, tmp_path)
    with pytest.raises(VigpipeError, match="cannot write"):
        evaluate(photos, tmp_path / "icon.png")


def test_a_16_bit_photo_is_scaled_not_clipped(tmp_path):
    ramp = np.tile(np.linspace(0, 4000, 600), (100, 1)).astype(np.uint16)
    Image.fromarray(ramp).save(tmp_path / "deep.png")
    assert read_photo(tmp_path / "deep.png").mean() == pytest.approx(127.5, abs=1)


def test_image_metrics_of_a_known_difference():
    white = np.full((16, 16, 3), 255, np.uint8)
    assert Reference(white).compare(0 * white) == pytest.approx(
        {"psnr": 0, "snr": 0, "ssim": 0, "delta_e": 100}, abs=1e-2
    )
    scores = Reference(white - 155).compare(white - 145)
    assert (scores["psnr"], scores["snr"]) == pytest.approx((28.13, 20), abs=0.01)


def test_parameter_errors_of_a_known_difference():
    def errors(falloff):
        pair = falloff, Radial("off-axis", (0.5,))
        profiles = [
            Profile(method="given", transfer="linear", vignetting=Vignetting(one)) for one in pair
        ]
        return parameter_errors(*profiles, (600, 800))

    assert errors(Radial("off-axis", (1.0,))) == pytest.approx(
        {
            "corner_error": 2 * np.log2(2 / 1.25),
            "centre_error": 0,
            "shape_error": 300,
            "alpha_error": np.nan,
        },
        rel=1e-3,
        nan_ok=True,
    )
    moved = errors(Radial("off-axis", (0.5,), Geometry(0.03, 0.04)))
    assert (moved["centre_error"], moved["shape_error"]) == pytest.approx((25, 0), abs=0.01)


def test_the_error_in_alpha_is_relative_to_the_true_terms():
    def profile(model, *parameters, strength=1.0):
        vignetting = Vignetting(Radial(model, parameters))
        return Profile(method="given", transfer="linear", vignetting=vignetting, strength=strength)

    def error(fitted):
        truth = profile("kang-weiss", 0.5, 0.06, 0.0, 0.08, 0.0)
        return parameter_errors(fitted, truth, (600, 800))["alpha_error"]

    assert error(profile("kang-weiss", 0.7, 0.06, 0.02, 0.08, 0.0)) == pytest.approx(20)
    # Another model is refitted first, which trades some of f for α.
    assert error(profile("elliptical", 0.5, 0.06, 0.0, 0.08, 0.0, 0.0)) < 10
    assert error(profile("kang-weiss", 0.5, 0.06, 0.0, 0.08, 0.0, strength=0.0)) == 100


def test_cho_s_second_focal_length_leaves_a_quarter_at_500_px():
    falloff = EXPERIMENTS["cho"].draw(Trial(600, 800, 1, np.random.default_rng(0)))
    dimmed = dim(np.full((600, 800, 3), 200, np.uint8), falloff)
    assert (dimmed[0, 0, 0], dimmed[300, 400, 0]) == (50, 200)
