import re
from pathlib import Path

import pytest
from guides.following import GUIDES, follow
from scenes import bowl, gain_error_stops, shoot

import vigpipe

WIDE, LONG = {"focal": 24, "aperture": 2.8}, {"focal": 70, "aperture": 8}


def make_archives():
    small = {"shape": (80, 120), "lens": "Zoom"}
    for at, season in enumerate(["spring", "autumn"]):
        shoot(season, 8, 1.4, first=20 * at, **small, **WIDE)
        shoot(season, 2 + 4 * at, 0.5, first=20 * at + 10, **small, **LONG)
    shoot("spring", 1, first=90, **small | {"lens": "Borrowed"})
    shoot("winter", 1, 1.4, first=91, lens="Zoom", **WIDE)


def without_figures(text):
    return " ".join(re.sub(r"[-+]?\d+\.\d\d", "", text).split())


def test_the_guide_builds_approves_and_uses_a_library(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    make_archives()
    follow("lens-library.md")
    catalogue = vigpipe.open_results("lenses@2").catalogue
    printed = without_figures(capsys.readouterr().out)
    for shown in re.findall(
        r"```text\n(.*?)```", (GUIDES / "lens-library.md").read_text(), re.DOTALL
    ):
        assert all(without_figures(line) in printed for line in shown.splitlines())

    assert catalogue.image_count.values.tolist() == [16, 8]
    assert catalogue.corner_stops.values == pytest.approx([1.4, 0.5], abs=0.2)
    assert gain_error_stops("winter/091.jpg", "winter-out/files/091.jpg", bowl(1.4)) < 0.05
    assert vigpipe.open_results("lenses-mended").catalogue.image_count.values.tolist() == [8, 2]
    assert Path("exported/vigpipe-lensfun.xml").exists()
