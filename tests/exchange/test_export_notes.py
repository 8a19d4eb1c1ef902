"""What holds for every format: safe names, and a note on each profile."""

import re

import numpy as np
import pytest
from defusedxml import ElementTree
from exchange.exchange_cases import CENTRED, TAGS, lens_profile, only_file

from vigpipe import exchange
from vigpipe.errors import VigpipeError
from vigpipe.optics.falloff import NO_SHADING, Field, Radial

every_format = pytest.mark.parametrize("format", exchange.FORMATS)
lens_formats = pytest.mark.parametrize("format", ["lensfun", "lcp", "dng", "hugin", "flat"])
BUMPY = Field(np.random.default_rng(0).uniform(0, 1, (6, 6)))


def notes(profiles, format):
    return exchange.export(profiles, format).notes


@lens_formats
def test_notes_follow_the_profiles_and_name_their_files(format):
    sources = [
        lens_profile(group=7, focal_length=70.0),
        lens_profile(NO_SHADING, group=3, profile={"reason": "too few images"}),
        lens_profile(Radial("polynomial", (np.nan,)), group=4),
        lens_profile(group=5),
    ]
    export = exchange.export(sources, format)
    assert [note.group for note in export.notes] == [7, 3, 4, 5]
    first, empty, broken, last = export.notes
    assert {first.file, last.file} == set(export.files)
    assert first.error_stops.rms <= first.error_stops.worst < 0.02
    assert not first.warnings
    assert empty.file == broken.file == ""
    assert empty.warnings == ("not exported: the profile corrects nothing (too few images)",)
    assert broken.warnings == ("not exported: the profile is not finite",)


@lens_formats
@pytest.mark.parametrize(("transfer", "raw", "warned"), [("srgb", False, 1), ("linear", True, 0)])
def test_a_profile_from_jpegs_may_not_suit_raw(format, transfer, raw, warned):
    (note,) = notes([lens_profile(raw=raw, profile={"transfer": transfer})], format)
    assert sum("may not suit RAW" in warning for warning in note.warnings) == warned


@every_format
def test_a_field_is_kept_or_its_loss_is_reported(format):
    (note,) = notes([lens_profile(BUMPY)], format)
    warnings = " ".join(note.warnings)
    if format in ("dng", "flat", "ashlar", "cellprofiler"):
        assert note.error_stops.worst < 0.01
        assert not warnings
    else:
        assert "free-form field is lost" in warnings
        assert f"up to {note.error_stops.worst:.2f} stops out" in warnings


@lens_formats
@pytest.mark.parametrize(
    ("part", "words"),
    [({"stray": BUMPY}, "stray light"), ({"dark": np.ones((4, 6))}, "dark frame")],
)
def test_a_format_that_drops_added_light_says_so(format, part, words):
    (note,) = notes([lens_profile(profile=part)], format)
    assert [warning for warning in note.warnings if words in warning and "ashlar" in warning]


def test_an_unsure_profile_is_exported_as_weak_as_it_is_applied():
    source = lens_profile(Radial("off-axis", (1.0,)), profile={"strength": 0.5})
    curve = ElementTree.fromstring(only_file([source], "lensfun")).find(".//vignetting")
    assert 1 + sum(float(curve.get(k)) for k in ("k1", "k2", "k3")) == pytest.approx(0.5, abs=0.01)
    assert "only 50%" in notes([source], "lensfun")[0].warnings[0]


@every_format
def test_no_name_makes_a_path_or_overwrites_another_file(format):
    names = ["../../x", "..\\..\\X", "C:/con", "a\0b\n", "镜头", "レンズ", "$(x) `y`", "z" * 400]
    sources = [lens_profile(camera=name, lens=name, serial=name, band=name) for name in names]
    export = exchange.export(sources + sources, format)
    assert all(re.fullmatch(r"vigpipe[\w.-]{1,110}", name, re.ASCII) for name in export.files)
    assert len({name.lower() for name in export.files}) == len(export.files)
    assert {note.file for note in export.notes} == {n for n in export.files if "-dfp" not in n}
    for twin, note in zip(export.notes, export.notes[len(names) :], strict=False):
        assert twin.file != note.file


@pytest.mark.parametrize("format", ["lensfun", "lcp"])
def test_tags_stay_text_in_xml(format):
    def tree(name):
        source = lens_profile(make=name, camera=name, lens=name, band=name)
        return list(ElementTree.fromstring(only_file([source], format)).iter())

    elements = tree("<b>&x;</b> ?> ]]> \0\x1b\ud800 Ø")
    assert [each.tag for each in elements] == [each.tag for each in tree("plain")]
    assert "<b>&x;</b> ?> ]]> Ø" in [each.text for each in elements]


@pytest.mark.parametrize("format", ["lensfun", "lcp"])
def test_bodies_that_share_a_setting_get_a_file_each(format):
    sources = [lens_profile(CENTRED, serial=f"S{group}", group=group) for group in (1, 2)]
    for note in notes(sources, format):
        assert f"S{note.group}" in note.file
        assert "groups 1, 2 collide on one setting and differ in body" in note.warnings[0]


@pytest.mark.parametrize("format", ["lensfun", "lcp"])
@pytest.mark.parametrize("tag", TAGS)
def test_a_stand_in_for_a_missing_tag_is_reported(format, tag):
    (note,) = notes([lens_profile(**{tag: type(TAGS[tag])()})], format)
    assert note.warnings[0].startswith(f"the {tag.replace('_', ' ')} is unknown")


def test_an_unknown_format_is_refused():
    with pytest.raises(VigpipeError, match="use one of lensfun, lcp"):
        exchange.export([], "factory")
