"""A run and its rerun within each kind of store give what they give on a disk."""

from scenes import bowl, jpeg, photo, save

import vigpipe


def test_a_run_in_a_store_equals_one_on_a_disk(store, tmp_path):
    source, out = store.child("photos"), store.child("out")
    for seeds in range(3), [3]:
        for seed in seeds:
            content = jpeg(photo(seed, bowl(1.2, (64, 96))))
            source.write(f"day 1/{seed}.jpg", content)
            save(tmp_path / f"photos/day 1/{seed}.jpg", content)
        results = vigpipe.run(source.location, out.location)
        vigpipe.run(tmp_path / "photos", tmp_path / "out")

    assert results.catalogue["status"].values.tolist() == ["corrected"] * 4
    for key in (f"files/day 1/{seed}.jpg" for seed in range(4)):
        assert out.read(key) == (tmp_path / "out" / key).read_bytes()
