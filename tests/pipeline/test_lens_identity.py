"""One lens is one lens, and two are two."""

import pytest

from vigpipe.exchange.lens import spelling
from vigpipe.state.groups import GroupKey
from vigpipe.state.lenses import by_lens, camera_name, same_lens, with_aliases

ART = "35mm F1.4 DG HSM | Art"


def key(lens, camera="Canon EOS R", crop=1.0, focal=35.0, **more):
    names = camera_name(camera.split()[0], camera), "", spelling(lens)
    made = GroupKey(
        *names, focal, crop * focal, 2, "", 1.5, "", False, "", "srgb", "u1", 3, *[""] * 3
    )
    return made._replace(**more)


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (key("Canon EF 35mm f/2 IS USM"), key("EF35mm f/2 IS USM")),
        (key(f"Sigma {ART}"), key(ART)),
        (key(f"Sigma {ART}"), key(ART, "Sony ILCE-7")),
        (key(ART), key(ART, "Canon EOS 6D", crop=0, crop_factor=1.01)),
        (key("35mm f/2", "Nikon D90", 1.5), key("Nikon 35mm f/2", "Nikon D7000", 1.51)),
        (key(ART, crop=0, crop_factor=1.0), key(ART, crop=0, crop_factor=2.0, focal=36)),
    ],
)
def test_one_lens(one, other):
    assert same_lens(one, other) and by_lens([one, other], lambda k: k) == [[one, other]]


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (key("Sigma 35mm f/2"), key("35mm f/2")),
        (key("35mm f/2"), key("35mm f/2", "Nikon D850")),
        (key("Viltrox AF 35mm F1.8"), key("Samyang AF 35mm F1.8")),
        (key(ART), key(ART, crop=1.6)),
        (key(ART), key(ART, "Canon EOS 90D", crop=1.6)),
        (key(ART, crop=0), key(ART, "Canon EOS 6D", crop=0)),
        (key("4.5mm f/2.8", "DJI FC220", 5.6), key("4.5mm f/2.8", "DJI FC7303", 5.6)),
        (key("", "Ricoh GR", 1.5), key("", "Ricoh GR III", 1.5)),
    ],
)
def test_two_lenses(one, other):
    assert not same_lens(one, other) and len(by_lens([one, other], lambda k: k)) == 2


def test_a_name_that_two_makers_share_joins_neither():
    keys = [
        key(f"{maker} AF 35mm F1.8", focal=f)
        for maker in ("", "Viltrox", "Meike")
        for f in (35, 36)
    ]
    assert sorted(by_lens(keys, lambda k: k)) == sorted([keys[:2], keys[2:4], keys[4:]])


def test_aliases_join_in_either_direction():
    aliases = {"Prime 35": ["P35"], "Old 35": ["p 35"], "EOS R": ["Canon EOS Ra"]}
    keys = key("Canon Prime 35"), key("P35", "Canon EOS Ra"), key("Old 35")
    assert len({with_aliases(each, aliases) for each in keys}) == 1
    assert with_aliases(key(ART, "Sony A"), aliases) == key(ART, "Sony A")
