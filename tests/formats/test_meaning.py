"""Telling light from everything else that is kept in images."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from scipy.spatial import KDTree
from skimage import data

from vigpipe.io import meaning
from vigpipe.io.frames import Frame, Tags
from vigpipe.io.labels import holds_labels

GREY = Frame((8, 8), "uint16")
FLOATS = Frame((8, 8), "float32")
PHOTO = Frame((8, 8, 3), "uint8", tags=Tags("DJI", "M3T"))


@pytest.mark.parametrize(
    ("name", "units", "kind"),
    [
        ("LWIR", "", "thermal"),
        ("sst", "", "thermal"),
        ("Thermal IR", "", "thermal"),
        ("toa_brightness_temperature", "", "thermal"),
        ("band 6", "°C", "thermal"),
        ("z", "metres", "heights"),
        ("sza", "degree", "angles"),
        ("depth_mm", "", "depth"),
        ("surface_altitude", "", "elevation"),
        ("depthMap", "", "depth"),
        ("NDVI_2024", "", "index"),
        ("normalized_difference_vegetation_index", "1", "index"),
        ("nuclei_labels", "", "label"),
    ],
)
def test_values_that_are_called_something_else(name, units, kind):
    assert kind in meaning.why_not_light(name, units=units)


@pytest.mark.parametrize(
    "name", ["NIR", "Red edge", "HCS Cell Mask", "label-free", "images", "Gli1", ""]
)
def test_names_of_light(name):
    assert not meaning.why_not_light(name, units="counts")


@pytest.mark.parametrize(
    ("path", "frame", "kind"),
    [
        ("f01_cp_masks.tif", GREY, "label"),
        ("f01_Simple Segmentation.tiff", GREY, "label"),
        ("mask007.tif", GREY, "label"),
        ("train/labels/0001.png", GREY, "label"),
        ("f01_Probabilities.tif", GREY, "probability"),
        ("odm_dem/dsm.tif", GREY, "elevation"),
        ("frame_0003.depth.png", GREY, "depth"),
        ("field_ndre_june.tif", GREY, "index"),
        ("DJI_20230501101500_0007_T.JPG", PHOTO, "thermal"),
        ("DJI_20230501101500_0007_V.JPG", PHOTO, ""),
        ("masks/carnival_mask.jpg", PHOTO, ""),
        ("site_DEM_10cm.tif", FLOATS, "elevation"),
        ("thermal_flight1/0001.tif", FLOATS, "thermal"),
        ("Thermal/100/0001.tif", GREY, "thermal"),
        ("altitude/120/0001.tif", GREY, ""),
        ("room_temperature/0001.tif", FLOATS, ""),
        ("p_B03_s1_w1_depthmap_v2.tif", GREY, "depth"),
        ("thermal_stress_s01.tif", GREY, ""),
        ("DSM498_A01_s1_w1.tif", GREY, ""),
        ("DSM498_A01_s1_w1_mask.tif", GREY, "label"),
        ("field_NDVI_IMG_0000_1.tif", Frame((8, 8), "uint16", tags=Tags(factory="{}")), ""),
        ("A01_CellMask.tif", GREY, ""),
        ("unmasked_01.tif", GREY, ""),
        ("depth_20um.tif", GREY, ""),
        ("BT474_index_3.tif", GREY, ""),
        ("ndvi_flight/IMG_0001_4.tif", GREY, ""),
    ],
)
def test_paths(path, frame, kind):
    reason = meaning.why_not_light_by_path(path, frame)
    assert kind in reason and bool(reason) == bool(kind)


def test_thermal_cameras():
    def reason(*names, frame=GREY, **tags):
        return meaning.why_not_light_by_tags(Tags(*names, **tags), frame)

    assert "thermal" in reason("FLIR", "Vue Pro R") and "thermal" in reason(band="LWIR")
    assert not reason("FLIR", "Blackfly S") and not reason("MicaSense", "Altum", band="NIR")
    assert "thermal" in reason("DJI", "ZH20T") and not reason("DJI", "ZH20T", frame=PHOTO)
    assert "thermal" in reason(band="SST") and not reason(band="SST", microscope=True)


def images():
    rng = np.random.default_rng(0)
    y, x = np.indices((160, 240))
    distance, nearest = KDTree(rng.uniform(0, (160, 240), (150, 2))).query(np.dstack([y, x]))
    nuclei = np.where(distance < 4, nearest + 1, 0)
    bowl = 2 ** -(((x - 120) ** 2 + (y - 80) ** 2) / 144**2)
    labels = {
        "nuclei": nuclei.astype("u2"),
        "nuclei as floats": nuclei.astype("f4"),
        "one small object": np.where(nuclei == 9, 1, 0).astype("u1"),
        "cells that touch": (nearest + 1).astype("i4"),
        "binary": (255 * (nuclei > 0)).astype("u1"),
        "classes": (1 + nearest % 3).astype("u1"),
        "classes in tens": (10 + 10 * (nearest % 3)).astype("u1"),
        "tracked cells": (nearest + 1000).astype("u2"),
        "spots": np.where(distance < 0.5, nearest + 1, 0).astype("u2"),
        "painted": (rng.integers(1, 255, (151, 3)) * (np.arange(151) > 0)[:, None])[nuclei],
    }
    light = {
        "photo": data.camera(),
        "enlarged photo": data.camera()[::4, ::4].repeat(4, 0).repeat(4, 1),
        "dim ramp in 12 bits": 16 * np.round(100 + 12 * bowl).astype("u2"),
        "lone photons": rng.poisson(0.01, bowl.shape),
        "even": np.full((40, 60), 900),
        "ramp": np.round(200 * (2 * bowl - 1).clip(0)).astype("u1"),
        "smooth disc on black": np.round(200 * bowl * (bowl > 0.85)).astype("u1"),
        "few photons": rng.poisson(0.05 + 3 * (nuclei > 0)),
        "background taken off": np.round(gaussian_filter(900.0 * (nuclei > 0), 1) - 60).clip(0),
        "blown": rng.normal(400 * bowl, 3).clip(0, 255).astype("u1"),
    }
    return [
        pytest.param(pixels, kind is labels, id=name)
        for kind in (labels, light)
        for name, pixels in kind.items()
    ]


@pytest.mark.parametrize(("pixels", "expected"), images())
def test_labels_are_known_by_their_content(pixels, expected):
    assert holds_labels(pixels) == expected
