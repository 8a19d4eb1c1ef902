import shutil
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
import simplejpeg
import yaml

from vigpipe.config import Override
from vigpipe.optics.profile import with_strength, with_vignetting
from vigpipe.optics.transfer import SRGB
from vigpipe.report import render
from vigpipe.report.contents import MOST_DOUBTFUL_PICTURED, MOST_LISTED
from vigpipe.report.verdicts import Review
from vigpipe.state.cache import save
from vigpipe.state.statistics import load_statistics
from vigpipe.state.summary import MOST_FAILURES_LISTED, Summary
from vigpipe.state.workspace import Workspace
from vigpipe.storage import open_store


def largest(run):
    return max(run.results, key=lambda each: each.group.count)


def corner_stops(picture):
    """Of an sRGB picture, on an arbitrary zero."""
    corners = [picture[y, x] for y in np.s_[:4, -4:] for x in np.s_[:4, -4:]]
    return -np.log2(SRGB.decode(np.array(corners) / 255).reshape(4, -1).mean(axis=1)).mean()


@pytest.fixture
def moved(survey, tmp_path):
    return Workspace(open_store(str(shutil.copytree(survey.out, tmp_path / "moved"))))


def test_it_leads_with_the_totals_and_owns_up_to_being_a_preview(survey, oddities, parse):
    lead = parse(survey.html.partition("<main>")[0]).text
    assert "20 would be corrected 1 not corrected 1 failed" in lead
    assert "no images were written" in lead
    lead = parse(oddities.html.partition("<main>")[0]).text
    assert "5 corrected 0 not corrected 2 failed" in lead
    assert "preview" not in lead


def test_failures_and_images_left_alone_have_their_causes(survey, parse):
    text, [(path, cause)] = parse(survey.html).text, survey.summary.failures
    assert f"{path}{cause}" in text
    assert survey.summary.reasons[0][1] in text


def test_names_and_tags_stay_text(survey, parse, hostile):
    page = parse(survey.html)
    for name in ("camera", "photo", "broken"):
        assert name + hostile in page.text
    assert len(page.all("script")) == 1
    assert all(each["src"].startswith("data:image/jpeg") for each in page.all("img"))
    assert not any(name.startswith("on") for _, names in page.elements for name in names)
    assert hostile in page.all("input")[0]["aria-label"]


def test_undecodable_and_reversing_characters_are_replaced(survey):
    summary = replace(survey.summary, failures=[("caf\udce9\u202egpj.exe", "a\0b")])
    page = render(summary, [], survey.workspace).encode().decode()
    assert "caf��gpj.exe" in page and "a�b" in page


def test_the_bytes_depend_on_neither_the_place_nor_the_work_done(survey, moved):
    summary = replace(survey.summary, done={"measure": 123456})
    assert render(summary, survey.results, moved) == survey.html


def test_a_cause_loses_the_path_of_the_source(survey):
    summary = replace(survey.summary, failures=[("a.jpg", f"cannot read {survey.source}/a.jpg")])
    assert "cannot read a.jpg" in render(summary, [], survey.workspace)


@pytest.mark.parametrize("max_gain", [16, 1.25])
def test_after_is_brighter_in_the_corners_by_the_gain(survey, parse, max_gain):
    result = largest(survey)
    page = parse(render(survey.summary, [result], survey.workspace, max_gain))
    before, after = page.pictures("Before correction")[0], page.pictures("After correction")[0]
    expected = min(result.profile.corner_stops, np.log2(max_gain))
    assert expected > 0.3
    assert corner_stops(before) - corner_stops(after) == pytest.approx(expected, rel=0.15)


def test_the_median_image_is_flat_only_after_the_right_correction(survey, parse):
    def unevenness(result, when):
        page = parse(render(survey.summary, [result], survey.workspace))
        return page.pictures(f"median image {when}")[0][..., 0].std()

    right = largest(survey)
    too_weak = replace(right, profile=replace(right.profile, strength=0.3))
    assert unevenness(right, "after") < unevenness(right, "before") / 4
    assert unevenness(right, "after") < unevenness(too_weak, "after") / 3


def test_a_lens_is_drawn_against_the_settings_that_vary(survey, parse):
    text = parse(survey.html).text
    assert "Corner loss against focal length" in text and "Corner loss against aperture" in text
    prime = render(survey.summary, [largest(survey)], survey.workspace).partition('id="lenses"')[2]
    assert "Corner loss against" not in prime and 'class="chart"' in prime


def test_the_curve_ends_at_the_corner_loss_on_its_own_axis(survey, parse):
    result = largest(survey)
    page = parse(render(survey.summary, [result], survey.workspace))
    curve = next(each["d"] for each in page.all("path") if each["class"] == "line main")
    heights = [float(point.split(",")[1]) for point in curve.split()]
    zero = next(float(each["y1"][:-1]) for each in page.all("line") if each["class"] == "zero")
    next_tick = next(y for each in page.all("line") if (y := float(each["y1"][:-1])) < zero)
    assert "stops lost 0 0.5 1" in page.text
    drawn = 0.5 * (zero - heights[-1]) / (zero - next_tick)
    assert drawn == pytest.approx(result.profile.corner_stops, abs=0.02)


def test_a_factory_curve_has_the_blind_one_beside_it(survey, parse):
    blind = largest(survey)
    factory = replace(
        blind,
        profile=with_vignetting(replace(blind.profile, origin="factory"), margins=()),
        summary=replace(blind.summary, blind_corner_stops=blind.profile.corner_stops),
    )
    page = parse(render(survey.summary, [factory], survey.workspace))
    assert "factory calibration estimate from the images" in page.text
    assert "line blind" in [each["class"] for each in page.all("path")]
    assert "estimate from the images" not in survey.html


def test_warnings_show_for_groups_with_and_without_detail(survey, parse):
    result = largest(survey)
    warned = replace(result, summary=replace(result.summary, outliers=3, drift_stops=0.4))
    refused = replace(warned, profile=None, seen=[])
    for each in (warned, refused):
        text = parse(render(survey.summary, [each], survey.workspace)).text
        assert "3 images disagreed with the group. Look for outlier in the catalogue" in text
        assert "drifts by +0.40 stops" in text


def variant(result, number, interval=(0.9, 1.1), strength=1.0, **troubles):
    """The group under another number, with this interval and these findings."""
    profile = replace(result.profile, corner_interval=interval, strength=strength)
    plain = {"outliers": 0, "heavily_clipped": 0, "drift_stops": 0, "remarks": ()}
    values = {"number": number, "interval": interval, "corner_stops": 1.0} | plain | troubles
    summary, group = replace(result.summary, **values), replace(result.group, number=number)
    return replace(result, summary=summary, profile=profile, group=group)


def test_doubtful_groups_come_first_with_their_verdicts_and_pictures(survey, parse):
    model = largest(survey)
    results = [
        *(variant(model, number) for number in range(6)),
        variant(model, 6, (0.0, 0.1), strength=0.0),
        variant(model, 7, (0.65, 1.4)),
        variant(model, 8, remarks=["Two kinds of images."]),
        variant(model, 9, heavily_clipped=2),
        variant(model, 10, outliers=1),
        variant(model, 11, drift_stops=0.3),
        replace(
            variant(model, 12, blind_corner_stops=3.0),
            blind=replace(model.profile, corner_interval=(2.8, 3.2)),
        ),
        variant(model, 13, (0.0, 2.0), strength=0.0),
        replace(variant(model, 14), profile=None),
    ]
    rows = render(survey.summary, results, survey.workspace).split('<tbody id="group-')[1:]
    assert [int(row.partition('"')[0]) for row in rows] == [*range(14, 6, -1), *range(7)]
    assert [Review.of(each).verdict.label for each in results[5:]] == [
        *("OK", "No vignetting", "Uncertain", "Warning", "Clipped", "Outliers", "Drift"),
        *("Mismatch", "Not corrected", "Failed"),
    ]
    assert ["<img" in row for row in rows] == [True] * 14 + [False]
    assert all('class="chart"' in row for row in rows[1:])
    assert "{strength: 0.6, where:" in parse(f"<p>{rows[7].partition('>')[2]}").text


def test_a_strength_that_the_config_sets_is_no_new_doubt(survey):
    def weakened(share):
        result = variant(largest(survey), 0, (0.65, 1.4), corner_stops=share)
        return Review.of(replace(result, profile=with_strength(result.profile, share)))

    assert "strength: 0.6," in weakened(0.6).override
    assert not weakened(0).verdict.is_doubtful


@pytest.mark.parametrize("name", ["50", "no", 'a"}, skip: true} # \\', "镜头\u202e\U0001f4f7\n"])
def test_an_override_is_valid_yaml_whatever_the_names(survey, name):
    result = largest(survey)
    group = replace(result.group, tags=replace(result.group.tags, lens=name))
    text = Review.of(replace(variant(result, 0, (0.65, 1.4)), group=group)).override
    (given,) = yaml.safe_load(text)
    assert text.isprintable() and Override(**given).changes == {"strength": 0.6}
    assert given["where"] == group.where and given["where"]["lens"] == name


def test_odd_frames_are_drawn_and_refused_ones_explained(oddities, parse):
    page = parse(oddities.html)
    assert len(page.all("article")) == 7 and len(page.all("input")) == 5
    assert len(page.pictures("median image after")) == 4  # not the black one
    assert "it is 900 × 1 pixels" in page.text
    assert not any("nan" in each["d"] for each in page.all("path"))
    evened = [each for each in page.pictures("After correction") if each.mean() > 100]
    assert len(evened) == 4
    assert all(np.ptp(np.quantile(each, [0.05, 0.95])) < 5 for each in evened)


@pytest.mark.parametrize("channels", [2, 3, 5])
def test_colour_shading_is_drawn_for_any_number_of_channels(survey, parse, channels):
    plain = largest(survey)
    group = replace(plain.group, key=plain.group.key._replace(colours=channels))
    first_only = ((0.5, 0.0), *[(0.0, 0.0)] * (channels - 1))
    shaded = replace(plain, group=group, profile=with_vignetting(plain.profile, colour=first_only))
    plain_after, shaded_after = (
        np.atleast_3d(parse(render(survey.summary, [each], survey.workspace)).pictures("After")[0])
        for each in (replace(plain, group=group), shaded)
    )
    gained = corner_stops(plain_after[..., 0]) - corner_stops(shaded_after[..., 0])
    assert gained == pytest.approx(0.5, abs=0.1)


def test_an_empty_archive_has_a_page(survey, parse):
    page = parse(render(Summary("files", {}, []), [], survey.workspace))
    assert "0 corrected 0 not corrected 0 failed" in page.text


def test_lost_or_damaged_statistics_cost_only_pictures(survey, moved, parse):
    result = largest(survey)
    first, *others = (f"statistics/{each.statistics}" for each in result.group.sample)
    moved.records.write(first, b"damaged")
    for key in others:
        moved.records.delete(key)
    page = parse(render(survey.summary, [result], moved))
    assert len(page.all("img")) == len(page.pictures("loss that is corrected")) == 1


def test_the_worst_archive_stays_under_10_mb_and_says_what_is_left_out(survey, moved, parse):
    """Hundreds of groups, previews of pure noise, and long texts that swell when escaped."""
    model, text, count = largest(survey), '"' * 5000, 700
    noise = 255 * np.random.default_rng(0).integers(2, size=(480, 480, 3), dtype=np.uint8)
    preview = np.frombuffer(simplejpeg.encode_jpeg(noise, 80, "RGB", "420"), np.uint8)
    sampled = model.group.sample[0]._replace(path=text)
    arrays = load_statistics(moved, sampled.statistics) | {"preview": preview}
    save(moved, f"statistics/{sampled.statistics}", arrays)
    seen = (model.seen * 100)[:999]
    results = []
    for number in range(count):
        key = model.group.key._replace(lens=str(number % 150), focal_length=number + 1)
        shapes, tags = Counter({(480, 480): number + 1}), replace(model.group.tags, lens=text)
        group = replace(
            model.group, key=key, tags=tags, number=number, sample=[sampled] * 3, shapes=shapes
        )
        troubles = {"reason": text, "outliers": 1, "heavily_clipped": 1, "drift_stops": 1}
        summary = replace(model.summary, number=number, title=text, count=number + 1, **troubles)
        results.append(replace(model, group=group, seen=seen, summary=summary))
    summary = Summary(
        "files",
        {"corrected": 4_000_000, "unchanged": 100, "failed": 100_000},
        [each.summary for each in results],
        [(text, text)] * MOST_FAILURES_LISTED,
        [("unchanged", text, 1)] * 20,
    )
    source = render(summary, results, moved)
    assert len(source.encode()) < 10_000_000
    page = parse(source)
    assert len(page.all("article")) == MOST_LISTED
    assert len(page.all("input")) == MOST_DOUBTFUL_PICTURED
    assert f"Not listed: {count - MOST_LISTED} less urgent groups" in page.text
    assert "Not shown: the 50 lenses" in page.text
    assert "Not listed: 99,500 more failures" in page.text
    assert "Not listed: 80 images with rarer reasons" in page.text
