"""A metadata table means the same however it was saved, or says why it cannot be read."""

import random
import unicodedata

import pytest

from vigpipe.errors import VigpipeError
from vigpipe.io.table import read_table
from vigpipe.text import decode, number

PLAIN = "path,lens,focal_length,aperture\nété/a.jpg,Zoom Ø,24,2.8\nb.jpg,Prime,4.5,\n"
WIDE = [f"utf-{bits}{order}" for bits in (16, 32) for order in ("", "-le", "-be")]


def read(text):
    return read_table(text.encode(), "shots.csv")


def test_lookup_gives_only_what_is_known():
    table = read(PLAIN + "c.jpg,n/a,0,NaN\n")
    assert table.lookup("été/a.jpg") == {"lens": "Zoom Ø", "focal_length": 24, "aperture": 2.8}
    assert table.lookup("b.jpg") == {"lens": "Prime", "focal_length": 4.5}
    assert table.lookup("c.jpg") == table.lookup("a.jpg") == {}


@pytest.mark.parametrize("encoding", ["utf-8-sig", *WIDE])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(encoding, ending):
    assert decode(PLAIN.replace("\n", ending).encode(encoding), "shots.csv") == PLAIN


@pytest.mark.parametrize(
    "text",
    [
        PLAIN.replace(",", "\t"),
        "sep=:\n" + PLAIN.replace(",", ":"),
        "Shots, by lens\n\n" + PLAIN.replace("\n", "\n,,,\n\n"),
        PLAIN + PLAIN,
        PLAIN + "Total,,28.5,2.8\n",
        PLAIN.replace("Prime", "\x1b[1;32mPrime\x1b[0m"),
        unicodedata.normalize("NFD", PLAIN),
        "File;LENS;Focal length (mm);F-Stop\n.\\été\\a.jpg;Zoom Ø;24 mm;f/2,8\nb.jpg;Prime;4,500;-",
        ',"Aperture", Path, Lens, Focal\n,,./b.jpg, Prime ,"4,5"\n,F2.8,été/a.jpg,Zoom  Ø,24.0\n',
    ],
)
def test_ways_of_saving_mean_the_same(text):
    assert read(text).digest == read(PLAIN).digest


def test_digest_follows_the_values():
    assert read(PLAIN.replace("2.8", "4")).digest != read(PLAIN).digest


def test_a_name_typed_in_several_ways_is_one_name():
    table = read("path,band\n1,NIR\n2,nir\n3,Nir.\n4,ＮＩＲ\n5,r\n6,R\n")
    assert [row["band"] for row in table.rows.values()] == ["NIR"] * 4 + ["r", "R"]


def test_exiftool_output():
    table = read(
        "SourceFile,FileName,ISO,Lens,LensModel,EXIF:Model,FocalLength\n"
        "photos/x/a.jpg,a.jpg,100,24-70mm,EF24-70mm,R5,24.0 mm (35 mm equivalent: 24.0 mm)\n"
        "photos/x/b.jpg,b.jpg,100,50mm,,R5,0.0 mm\n"
    )
    assert table.ignored_columns == ("ISO",)
    assert table.unmatched(["x/a.jpg"]) == ["photos/x/a.jpg", "photos/x/b.jpg"]
    table = table.rebased(["x/a.jpg", "x/b.jpg", "a.jpg"])
    assert table.lookup("x/a.jpg") == {"camera": "R5", "lens": "EF24-70mm", "focal_length": 24}
    assert table.lookup("x/b.jpg") == {"camera": "R5", "lens": "50mm"}
    assert table.lookup("a.jpg") == {}


def test_paths_match_loosely_unless_rows_differ_only_so():
    table = read("path,group\nA.JPG,1\nb.jpg,2\nB.jpg,3\n7.0,0\ngone.jpg,5\n")
    paths = ["a.jpg", "b.jpg", "B.jpg", "B.JPG", "7"]
    assert [table.lookup(path).get("group") for path in paths] == ["1", "2", "3", None, "0"]
    assert table.unmatched(paths) == ["gone.jpg"]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (PLAIN.encode("cp1252"), "line 2: byte 0xE9 .* code page; save the file as UTF-8"),
        (PLAIN.encode("utf-16")[:-1], "line 3: .* cut off"),
        (b"PK\x03\x04", "workbook"),
        (b"", "line 1: the header has no known column"),
        (b"Title\nname,lens\n", "line 2: the header has only lens; it needs path"),
        (b"path,lens\n,\n", "line 1: the header has no rows below it"),
        (b"path,aperture\na,2,8\n", "line 2: .* more cells .* decimal comma"),
        (b"path;focal\na;1,200\n", "line 2: focal_length '1,200' is ambiguous"),
        (b"path;focal\na;4,5\nb;1.200\n", "line 3: focal_length '1.200' is ambiguous"),
        (b"path,focal\na,24-70\n", "line 2: focal_length '24-70' is not a number"),
        (b"path,focal\na,-24\n", "line 2: .* negative"),
        (b"path,lens\na,X\n\n./a,Y\n", "line 4: 'a' has lens 'Y', but 'X' on line 2"),
        (b"path,lens,Lens\na,X,Y\n", "line 2: the two columns named 'lens' disagree"),
        (b"path,lens\n,X\n", "line 2: .* no path"),
        (b'path,lens\na,"X\nb,Y\n', "line 2: a quoted cell"),
        (b"path,serial\na,1.23457E+11\n", "line 2: a spreadsheet rounded"),
    ],
)
def test_refusals_name_the_file_line_and_cause(data, message):
    with pytest.raises(VigpipeError, match=f"^shots.csv.*{message}"):
        read_table(data, "shots.csv")


@pytest.mark.parametrize(
    ("text", "value"),
    [("0,125", 0.125), ("1.234", 1.234), ("1,234.5", 1234.5), ("4\u202f095", 4095), ("−1e3", -1e3)],
)
def test_numbers(text, value):
    assert number(text) == value


@pytest.mark.parametrize("text", ["", "nan", "1e999", "1,2,3", "1 2", "4,095", "1.234.5"])
def test_not_numbers(text):
    with pytest.raises(ValueError, match=r"not a number|ambiguous|too large"):
        number(text)


def test_damaged_tables_are_read_or_refused_in_one_line():
    generator = random.Random(0)
    for _ in range(1500):
        data = bytearray(("sep=,\n" + PLAIN).encode(generator.choice(["utf-8", "utf-16"])))
        for _ in range(generator.randint(1, 4)):
            data[generator.randrange(len(data))] = generator.choice(b'\0\n\r",;.-9 \xff')
        try:
            read_table(bytes(data), "shots.csv")
        except VigpipeError as error:
            assert "\n" not in str(error)
