"""Configs as people type and paste them."""

from pathlib import Path

import pytest

from vigpipe import VigpipeError
from vigpipe.config import load_config


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        ("grouping:\n\xa0\xa0by:\xa0folder", {"grouping": {"by": "folder"}}),
        ("variable: day\xa01", {"variable": "day\xa01"}),
        ("model: ｆｉｅｌｄ", {"model": "field"}),
        ("black_level: 0100", {"black_level": 100}),
        ("variable: 2024-13-01", {"variable": "2024-13-01"}),
        ("# every key is commented out", {}),
    ],
)
def test_it_is_read_as_it_was_meant(tmp_path, text, meant):
    (tmp_path / "config.yaml").write_bytes(text.encode())
    assert load_config(tmp_path / "config.yaml") == load_config(meant)


def test_an_empty_file_is_not_taken_for_the_defaults(tmp_path):
    (tmp_path / "config.yaml").touch()
    with pytest.raises(VigpipeError, match=r"config\.yaml is empty"):
        load_config(tmp_path / "config.yaml")


@pytest.mark.parametrize("kind", [str, Path])
@pytest.mark.parametrize("url", ["https://me:hunter2@127.0.0.1/a.yaml", "s3://bucket/a?hunter2"])
def test_a_url_is_refused_and_not_repeated(kind, url):
    with pytest.raises(VigpipeError, match="local file") as caught:
        load_config(kind(url))
    assert "hunter2" not in str(caught.value)
