"""Overlaps through a whole run: the catalogue's proof, reruns, and a fit that breaks down."""

import numpy as np
import pytest
from scenes import bowl, by_path, jpeg, save, shoot
from surveys import flight

import vigpipe
from vigpipe.estimation import driver
from vigpipe.features.overlap import pairing


def fly(folder, numbers):
    frames = flight(bowl(1.0), 16)
    for number in numbers:
        save(folder / f"{number:03}.jpg", jpeg(frames[number]))
    return folder


def test_the_catalogue_gives_the_loss_of_held_out_pairs(tmp_path):
    group = vigpipe.run(fly(tmp_path / "in", range(16)), tmp_path / "out").catalogue.isel(group=0)
    assert group["overlap_before_stops"] == pytest.approx(1.0, abs=0.15)
    assert group["overlap_after_stops"] == pytest.approx(0.0, abs=0.1)
    assert group["scene_count"] < 3


def test_without_overlaps_there_is_no_proof(tmp_path):
    results = vigpipe.run(fly(tmp_path / "in", range(8)), tmp_path / "out", overlaps=False)
    assert np.isnan(results.catalogue["overlap_before_stops"].item())


def test_a_rerun_matches_only_new_pairs(tmp_path, monkeypatch):
    tried, find = [], pairing.find_overlap
    monkeypatch.setattr(pairing, "find_overlap", lambda *a, **k: tried.append(1) or find(*a, **k))
    vigpipe.run(fly(tmp_path / "in", range(9)), tmp_path / "out")
    assert len(tried) > 20
    tried.clear()
    vigpipe.run(fly(tmp_path / "in", [9]), tmp_path / "out")
    assert 0 < len(tried) <= 9


def test_a_fit_that_breaks_down_fails_only_its_group(tmp_path, monkeypatch):
    pool_group = driver.pool_group

    def breaking(sample, *rest):
        if len(sample.usable) == 3:
            raise np.linalg.LinAlgError("Singular matrix")
        return pool_group(sample, *rest)

    monkeypatch.setattr(driver, "pool_group", breaking)
    shoot(tmp_path / "in", 3, aperture=2)
    shoot(tmp_path / "in", 5, aperture=8, first=3)
    catalogue = vigpipe.run(tmp_path / "in", tmp_path / "out").catalogue
    assert [*by_path(catalogue, "status").values()] == ["failed"] * 3 + ["corrected"] * 5
    assert (
        "fit broke down (LinAlgError: Singular matrix)" in by_path(catalogue, "reason")["000.jpg"]
    )
