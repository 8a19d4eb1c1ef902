"""The README's commands and examples work as written, and the manual's links lead somewhere."""

import re
import runpy
import shlex
import tomllib
from contextlib import chdir
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import yaml
from guides.following import follow
from PIL import Image
from scenes import bowl, contents, gain_error_stops, shoot

import vigpipe
from vigpipe.cli import main
from vigpipe.config import load_config

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")), ROOT / "CHANGELOG.md"]
FENCED = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
COUNT, TRUTH = 8, bowl(1.2)


def blocks(language):
    return [text for kind, text in FENCED.findall(PAGES[0].read_text()) if kind == language]


def commands(program=None):
    lines = (line for block in blocks("sh") for line in block.splitlines())
    split = (shlex.split(line, comments=True) for line in lines)
    return [words for words in split if words and program in (None, words[0])]


def prose(page):
    return FENCED.sub("", page.read_text())


def anchors(page):
    headings = re.findall(r"^#+ (.*)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """A user's folder, after every command has run there in turn."""
    folder = tmp_path_factory.mktemp("readme")
    shoot(folder / "photos", COUNT)
    with chdir(folder):
        for _, *arguments in commands("vigpipe"):
            assert main(arguments) == 0, arguments
            if "none" in arguments:
                assert set(contents(arguments[2])) > {"report.html"}
                assert not Path(arguments[2], "files").exists()
    return folder


def test_no_block_or_program_goes_unchecked():
    assert {kind for kind, _ in FENCED.findall(PAGES[0].read_text())} == {"sh"}
    known = {"make", "python", "vigpipe"}
    assert {words[0] for words in commands()} == known


def test_make_targets_and_extras_exist():
    targets = re.findall(r"^(\w+):", (ROOT / "Makefile").read_text(), re.MULTILINE)
    assert {target for _, target in commands("make")} <= set(targets)
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    [(*_, wanted)] = commands("python")
    assert wanted.strip(".[]") in project["optional-dependencies"]


def test_folder_is_corrected(home):
    assert contents(home / "corrected/files").keys() == contents(home / "photos").keys()
    assert gain_error_stops(home / "photos/000.jpg", home / "corrected/files/000.jpg", TRUTH) < 0.1


def test_the_examples_of_the_published_methods(home, monkeypatch):
    monkeypatch.chdir(home)
    images = [np.asarray(Image.open(path)) for path in sorted(Path("photos").iterdir())[:3]]
    names = follow("../methods.md", names={"vigpipe": vigpipe, "images": images})
    assert names["profile"].method == "entropy" and names["profile"].corner_stops > 0.3
    assert xr.open_zarr("vigpipe-evaluation/evaluation.zarr").sizes["photo"] == 2


def test_the_references_examples_are_valid_configs():
    examples = FENCED.findall((ROOT / "docs/reference.md").read_text())
    assert {kind for kind, _ in examples} == {"yaml"}
    assert all(load_config(yaml.safe_load(text)) != load_config() for _, text in examples)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_relative_links_resolve(page):
    broken = []
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", prose(page)):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []


def test_readme_lists_every_page():
    assert [
        page.name for page in PAGES[1:] if f"({page.relative_to(ROOT)})" not in prose(PAGES[0])
    ] == []


def test_reference_lists_every_public_name():
    reference = prose(ROOT / "docs/reference.md")
    assert [name for name in vigpipe.__all__ if not re.search(rf"`{name}[`(]", reference)] == []


def test_the_references_tables_are_those_of_the_code():
    with_tables = runpy.run_path(ROOT / "scripts/write_reference_tables.py")["with_tables"]
    text = (ROOT / "docs/reference.md").read_text()
    without_a_row = re.sub(r"^\| `corner_low`.*\n", "", text, flags=re.MULTILINE)
    assert with_tables(without_a_row) == text != without_a_row, "run that script"
