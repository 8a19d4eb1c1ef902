"""What the names that instruments give their files tell."""

import hashlib
import uuid

import pytest

from vigpipe.io.naming import Naming, is_calibration, is_thumbnail, read_name, shared_folder

GUID = "3F2504E0-4F89-11D3-9A0C-0305E82C3301"


@pytest.mark.parametrize(
    ("path", "channel", "well", "site", "z", "time"),
    [
        ("TimePoint_2/ZStep_3/Plate 1_B03_s4_w1.TIF", "w1", "B03", "4", "3", "2"),
        (f"screen_P24_s9_w2{GUID}.tif", "w2", "P24", "9", "", ""),
        ("cells_w2561_s12.TIF", "w2", "", "12", "", ""),
        ("mouse3_w2_z03_ch01.tif", "ch01", "", "", "03", ""),
        ("TileScan 1--Stage07--Z02--C01.tif", "C01", "", "", "02", ""),
        ("I--U00--V00--X00--Y00--T0003--Z02--C01.ome.tif", "C01", "", "", "02", "0003"),
        ("A01_w3.tif", "w3", "A01", "", "", ""),
        ("cells_w2Cy5 wide_s12_t40.TIF", "w2", "", "12", "", "40"),
        ("r03c11f02p05-ch4sk7fk1fl1.tiff", "ch4", "r03c11", "02", "05", "7"),
        ("002003-4-001005002.tif", "002", "002003", "4", "005", "001"),
        ("AssayPlate_C05_T0002F009L01A03Z04C03.tif", "C03", "C05", "009", "04", "0002"),
        ("W0014F0002T0001Z003C2.tif", "C2", "W0014", "0002", "003", "0001"),
        ("AS_09125_050116030001_D03f00d2.TIF", "d2", "D03", "00", "", ""),
        ("plate_a01f00d2.tif", "d2", "a01", "00", "", ""),
        ("PC_1601i3t004B02f01d0.TIF", "d0", "B02", "01", "", "004"),
        ("B - 02(fld 3 wv 390 - Blue).tif", "390 - Blue", "B - 02", "3", "", ""),
        ("C - 4(fld 1 wv Cy3 - Cy3 z 07 time 2 - 60 ms).tif", "Cy3 - Cy3", "C - 4", "1", "07", "2"),
        ("A - 1(wv DAPI - DAPI).tif", "DAPI - DAPI", "A - 1", "", "", ""),
        ("Pos3/img_000000012_Far_Red_004.tif", "Far_Red", "", "3", "004", "000000012"),
        ("img_channel001_position002_time03_z004.tif", "channel001", "", "002", "004", "03"),
        ("A1--W00001--P00002--Z00003--T00004--GFP.tif", "GFP", "W00001", "00002", "00003", "00004"),
        ("B2_02_1_4_Texas Red_001.tif", "Texas Red", "B2", "4", "", "001"),
    ],
)
def test_screening_systems(path, channel, well, site, z, time):
    found = read_name(path)
    assert found == Naming(found.system, channel, well, site, z, time, microscope=True)


@pytest.mark.parametrize(
    ("name", "channel"),
    [
        ("IMG_0042_3.tif", "3"),
        ("DJI_20230501101500_0007_MS_RE.TIF", "RE"),
        ("DJI_0125.TIF", "5"),
        ("IMG_170616_142650_0015_REG.TIF", "REG"),
        ("field_red_edge.tif", "red_edge"),
        ("well_ch2_003.tif", "ch2"),
        ("exp_t001_z001_c002.tif", "c002"),
        ("s_C001Z004T001.tif", "C001"),
        ("exp_b0s0c1x0-1388y0-1040m12.tif", "c1"),
        ("A1_0_0_Fluorescence_405_nm_Ex.tiff", "405_nm"),
        ("GFP-LC3_s01_DAPI.tif", "DAPI"),
        ("Cy5_of_H2B-mCherry.tif", "Cy5"),
        ("drug_300nM_f1_GFP.tif", "GFP"),
        ("HeLa_GFP_S_phase_1.tif", "GFP"),
        ("beads_Cy5_500nm.tif", "Cy5"),
        ("HeLa_GFP_01_BF.tif", "BF"),
        ("DAPI_c1_z01.tif", "DAPI"),
        ("exp_c1_m01_ORG.tif", "c1"),
        ("larvae_W1_DAPI.tif", "DAPI"),
        ("C2-embryo 5.tif", "C2"),
        ("slide_s03z2c1_ORG.tif", "c1"),
        ("run7xy04c2.tif", "c2"),
        ("mouse 3 DAPI 20x.tif", "DAPI"),
        ("tile_12_488nm.ome.tif", "488nm"),
    ],
)
def test_bands_and_common_habits(name, channel):
    assert read_name(name).channel == channel
    assert read_name(name, grey=False) == Naming()


@pytest.mark.parametrize(
    "name",
    [
        *("IMG_0042.tif", "plate_C01.tif", "beach12.tif", "march_03.tif", "abc1.tif", "DSC_1.tif"),
        *("HeLa_c003.tif", "holiday--c2020.tif"),
        *("scan_w1024.tif", "DSC1 (2).tif", "medical_7.tif", "DJI_0120.TIF", "A1 ().tif"),
    ],
)
def test_other_names_tell_nothing(name):
    assert read_name(name) == Naming()


def identifiers():
    for number in range(300):
        digits = hashlib.sha256(bytes(number)).hexdigest()
        guid = str(uuid.UUID(digits[:32]))
        yield from (guid, guid.upper(), digits[:32].upper(), digits[:12], digits)


@pytest.mark.parametrize(
    ("name", "channel"),
    [("p_B02_s1_w2{}", "w2"), ("{}", ""), ("scan-{}", ""), ("{}_a_GFP", "GFP"), ("a_c2_{}", "c2")],
)
def test_a_guid_or_a_hash_is_no_channel(name, channel):
    with_letters = (each for each in identifiers() if not each.isdecimal())
    assert {read_name(name.format(each) + ".tif").channel for each in with_letters} == {channel}


def test_an_instruments_own_calibration_files():
    dark = "DC_sCMOS #1_CAM1.tif", "DC_DCAM#2_CAM2.tif", "OTF_DC_Andor #1_CAM1.png"
    shading = "SC_BP445-45_40x_M10_CH01.tif", "Shading_10X Plan Fluor_DAPI.tif"
    assert all(map(is_calibration, dark + shading))
    images = "DSC_0001_CH1.tif", "iPSC_day3_CH1.tif", "DC_cells_CAM1.tif", "Shading_study.tif"
    assert not any(map(is_calibration, (*images, "SC_section4_CH1.tif")))


def test_folders_of_one_light_path():
    pooled = "p/TimePoint_3/ZStep_12", "p/1-Pos_002_004", "p/B07/t002", "p/Well C3", "p/A1-Site_0"
    assert {shared_folder(f"{folder}/a.tif") for folder in pooled} == {"p"}
    apart = "plate 1", "plate 2", "2024", "40x", "day3", "DAPI", "f11", "C1"
    assert tuple(shared_folder(f"A01/{folder}/a.tif") for folder in apart) == apart


def test_thumbnails():
    small = f"p_A01_s1_w1_thumb{GUID}.tif", "p_B12_Thumb.TIF", "cells_w1DAPI_thumb_s1_t2.tif"
    assert all(map(is_thumbnail, small))
    assert not any(map(is_thumbnail, ("p_A01_s1_w1.tif", "sore_thumb.jpg")))
