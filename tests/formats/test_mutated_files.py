"""Seeded property tests of the parsers: damage gives a whole picture or an `ImageError`."""

import json
import random
from contextlib import suppress
from io import BytesIO

import numpy as np
import pytest
from formats import specimens as make
from formats.test_camera_tags import DJI, LEVELS, PARAMETRIC, SEQUOIA, maker_notes, profile, table
from formats.test_format_heic_raw import raw_containers
from PIL import Image

from vigpipe.errors import ImageError
from vigpipe.io.files.formats.developed import find_tags, write_tiff
from vigpipe.io.files.tags import icc
from vigpipe.optics.transfer import parse_transfer

ROUNDS = 300


def mutants(data, rounds=ROUNDS):
    chance = random.Random(len(data))
    # Long runs of zeros are padding, where damage would test nothing.
    places = [at for at in range(len(data)) if any(data[max(at - 4, 0) : at + 4])]
    for _ in range(rounds):
        mutant = bytearray(data)
        for at in chance.choices(places, k=chance.randint(1, 4)):
            size = chance.choice([1, 1, 1, 2, 4])
            fills = [bytes(size), b"\xff" * size, bytes([chance.randrange(20)]) * size]
            mutant[at : at + size] = chance.choice([*fills, *[chance.randbytes(size)] * 3, b""])
        yield bytes(mutant[: chance.randrange(len(data))] if chance.random() < 0.05 else mutant)


def assert_usable(frame):
    if frame.transfer:
        parse_transfer(frame.transfer)
    tags = frame.tags
    assert 0 <= tags.aperture < np.inf and 0 <= tags.focal_length < np.inf
    assert not tags.factory or json.loads(tags.factory, parse_constant=pytest.fail)


SMALL = make.scene((16, 16, 3))
STACK = make.scene((8, 8), "uint16") + np.zeros((2, 2, 1, 1), "uint16")
FILES = {
    "JPEG": lambda: make.tagged("JPEG"),
    "MPO": lambda: make.saved("MPO", SMALL, save_all=True, append_images=[Image.fromarray(SMALL)]),
    "progressive": lambda: make.saved("JPEG", SMALL, progressive=True),
    "PNG": lambda: make.tagged("PNG"),
    "WebP": lambda: make.saved("WEBP", SMALL, exif=make.exif(), lossless=True),
    "TIFF": lambda: make.camera_tiff(make.scene((4, 4), "uint16"), compress=True),
    "tiles": lambda: make.tiff(SMALL // 64, tile=(16, 16), compression="zlib", bigtiff=True),
    "ImageJ": lambda: make.tiff(STACK, imagej=True),
    "OME": lambda: make.tiff(STACK, ome=True, metadata={"axes": "ZCYX", "UUID": "urn:uuid:0"}),
}


@pytest.mark.parametrize("kind", FILES)
def test_a_damaged_file_is_whole_or_refused(kind):
    survivors = 0
    for data in mutants(FILES[kind]()):
        with suppress(ImageError):
            before = make.frames(data)
            make.planes(data)
            for frame in before:
                assert_usable(frame)
            result = make.rewritten(data)
            survivors += 1
            try:
                after = make.frames(result)
                make.planes(result)
            except ImageError as error:
                pytest.fail(f"what was written cannot be read: {error}")
            assert [(f.shape, f.tags.corrected) for f in after] == [(f.shape, True) for f in before]
    assert 0 < survivors < ROUNDS


def test_a_damaged_heic_header_is_described_or_refused():
    pytest.importorskip("pillow_heif")
    for data in mutants(make.tagged("HEIC")):
        with suppress(ImageError):
            assert_usable(make.frames(data)[0])


BLOCKS = {
    "EXIF": (b"Exif\0\0", make.exif({0xA432: (1.0, 2.0, 3.0, 4.0), 0xA434: None, 0xA500: 2.2})[6:]),
    "lens": (b"Exif\0\0", make.camera_block("Canon", "Canon EOS 5D", make.canon_note())),
    "MicaSense": (b"http://ns.adobe.com/xap/1.0/\0", make.MICASENSE),
    "DJI": (b"http://ns.adobe.com/xap/1.0/\0", make.xmp(DJI)),
    "Sequoia": (b"http://ns.adobe.com/xap/1.0/\0", make.xmp(elements=SEQUOIA)),
} | {
    f"{maker} note": (b"Exif\0\0", make.camera_block(maker, "X", note))
    for maker, note in maker_notes(1).items()
}


@pytest.mark.parametrize("kind", BLOCKS)
def test_damaged_tags_never_fail_a_picture(kind):
    (prefix, block), picture = BLOCKS[kind], make.saved("JPEG", SMALL)
    for mutant in mutants(block):
        data = make.with_segments(picture, make.segment(0xE1, prefix + mutant))
        assert_usable(make.frames(data)[0])
        tags = make.tags(make.rewritten(data))
        assert tags.corrected and not tags.factory


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("curve", [PARAMETRIC, table(LEVELS[::93] ** 2)], ids=["para", "curv"])
def test_a_damaged_profile_gives_a_usable_curve_or_none(curve):
    for mutant in mutants(profile(curve)):
        if name := icc.transfer_name(mutant):
            light = parse_transfer(name).decode(LEVELS)
            assert np.diff(light).min() > -0.02 and light[-1] == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("kind", ["DNG", *raw_containers()])
def test_damaged_raw_tags_still_give_a_readable_tiff(kind):
    pixels = make.scene((4, 4, 3), "uint16")
    for mutant in mutants((raw_containers() | {"DNG": make.dng((2, 2))})[kind], ROUNDS // 3):
        target = BytesIO()
        write_tiff(target, pixels, find_tags(BytesIO(mutant)), make.xmp())
        np.testing.assert_array_equal(make.planes(target.getvalue())[0], pixels)
