"""The README's commands and examples work as written, and the manual's links lead somewhere."""

import logging
import operator
import re
import shlex
import tomllib
from contextlib import chdir, nullcontext
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import xarray as xr
from scenes import bowl, contents, error_stops, frame, gain_error_stops, save_stack, shoot

import vigpipe
from vigpipe.cli import main
from vigpipe.cli.arguments import parser
from vigpipe.config import load_config
from vigpipe.pipeline import rows

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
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
    """A user's folder, after every command that ends by itself has run there in turn."""
    folder = tmp_path_factory.mktemp("readme")
    shoot(folder / "photos", COUNT)
    save_stack(folder / "frames.zarr", [frame(seed, TRUTH) for seed in range(COUNT)])
    with chdir(folder):
        for _, *arguments in commands("vigpipe"):
            if arguments[0] != "serve":
                assert main(arguments) == 0, arguments
            if "none" in arguments:
                assert set(contents(arguments[2])) > {"report.html"}
                assert not Path(arguments[2], "files").exists()
    return folder


def test_no_block_or_program_goes_unchecked():
    assert {kind for kind, _ in FENCED.findall(PAGES[0].read_text())} == {"sh", "python", "yaml"}
    known = {"make", "source", "python", "vigpipe", "export", "prefect"}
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


def test_store_is_corrected(home):
    before, after = (
        xr.open_zarr(home / name).frames for name in ("frames.zarr", "flat/corrected.zarr")
    )
    assert np.log2((after / before).mean("image").values * TRUTH).std() < 0.1


def test_export_holds_the_lens(home):
    [exported] = (home / "exported").iterdir()
    assert ElementTree.parse(exported).find("lens/calibration/vignetting") is not None


def test_python_examples(home):
    names = {}
    with chdir(home):
        for block in blocks("python"):
            if "vigpipe.flows" not in block:
                exec(block, own := {})
                names |= own
    assert error_stops(names["profile"], TRUTH) < 0.1
    assert names["even"].mean() > names["images"][0].mean()
    assert names["stack"].chunks


def test_flow_example(home, monkeypatch, capsys):
    """The flow's own body, without a server. `tests/operations` has the flows on one."""
    from vigpipe import flows

    monkeypatch.setattr(flows, "correct_archive", flows.correct_archive.fn)
    monkeypatch.setattr(flows.running, "stage_as_task", operator.call)
    monkeypatch.setattr(flows.running, "monitored", nullcontext)
    monkeypatch.setattr(flows.running, "publish", lambda *_: None)
    monkeypatch.setattr(flows.running, "publish_comparison", lambda *_: None)
    monkeypatch.setattr(flows.running, "get_run_logger", logging.getLogger)
    monkeypatch.chdir(home)
    [block] = (block for block in blocks("python") if "vigpipe.flows" in block)
    exec(block, {})
    assert f"'corrected': {COUNT}" in capsys.readouterr().out


def test_schedule_has_what_serve_needs(tmp_path):
    [arguments] = (words[1:] for words in commands("vigpipe") if words[1] == "serve")
    path, [text] = tmp_path / parser().parse_args(arguments).config, blocks("yaml")
    path.write_text(text)
    config = load_config(path)
    assert (config.source, config.out) == (str(tmp_path / "photos"), str(tmp_path / "corrected"))
    assert config.schedule.cron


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
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in prose(PAGES[0])] == []


def test_reference_lists_every_public_name_and_variable():
    columns = (*rows.IMAGE_COLUMNS, *rows.GROUP_COLUMNS, *rows.PROFILE_COLUMNS, *rows.AXES)
    names = [*vigpipe.__all__, *(column.name for column in columns)]
    reference = prose(ROOT / "docs/reference.md")
    assert [name for name in names if not re.search(rf"`{name}[`(]", reference)] == []
