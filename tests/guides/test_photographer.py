from pathlib import Path

from guides.following import follow
from guides.printed import not_printed
from scenes import bowl, gain_error_stops, shoot


def test_the_photographers_guide(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    wide, fast = {"lens": "Wide 16mm", "focal": 16}, {"lens": "Fast 50mm", "focal": 50}
    shoot("photos", 10, 1.2, **wide)
    shoot("photos", 10, 1.6, first=10, aperture=1.4, **fast)
    shoot("photos/manual", 2, first=1, lens="", focal=0, aperture=0)
    shoot("photos/scans", 1, first=40, **wide)
    shoot("weekend", 1, 1.2, first=30, **wide)

    follow("photographer.md")

    output = capsys.readouterr().out
    assert not not_printed("photographer.md", output), output
    assert "Old 58mm" in output
    for source, result, stops in (
        ("photos/003.jpg", "corrected/files/003.jpg", 1.2),
        ("photos/013.jpg", "corrected/files/013.jpg", 0.8),
        ("weekend/030.jpg", "weekend-corrected/files/030.jpg", 1.2),
    ):
        assert gain_error_stops(source, Path(result), bowl(stops)) < 0.08
