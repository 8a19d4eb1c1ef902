"""Store what one commit of vigpipe writes, for later commits to be tested on.

    python tests/stored/make.py COMMIT

This writes `VERSION.tar.xz` beside the script. Make one whenever a stored format gets a version,
and never remake an old one. The commit's own code does all the writing, in other processes and
through its public interface. The libraries are those of this environment.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import tomllib
from pathlib import Path

import numpy as np
import tifffile
import xarray as xr
from PIL import ExifTags, Image
from scipy.ndimage import gaussian_filter

SHAPE, COUNT, CORNER_STOPS = (64, 96), 6, 1.5
MODIFIED = 1_700_000_000
"""Every file's time, in whole seconds so that tar keeps it: a rerun knows a source file by it."""

CONFIG = """\
version: 1
method: gradient
transfer: auto
cautious: false
max_gain: 8
sample: 20
factory: false
grouping: {by: folder, pool_untagged: true}
max_megapixels: 1
tolerance_stops: 0.5
workers: 1
batch_size: 4
schedule: {cron: "0 2 * * *", timezone: Europe/Paris, name: nightly}
"""

RUNS = {
    "files-out": ["photos"],
    "zarr-out": ["frames.zarr", "--model", "field"],
    "given-files-out": ["photos", "--profiles", "files-out"],
    "given-zarr-out": ["frames.zarr", "--profiles", "flat.tif"],
    "gathered-out": ["photos", "--profiles", "files-out", "--write", "zarr"],
    "ingested-out": ["ingested.zarr", "--profiles", "files-out"],
    "toned-out": ["photos/0.png"],  # a lone photo with camera tags gets the typical tone curve
}

DESCRIBE = """
import json, sys, vigpipe

seen = {}
for out, arguments in json.loads(sys.argv[1]).items():
    results = vigpipe.open_results(out)
    profile = results.profiles[0]
    names = "corner_stops corner_interval strength reason method model origin image_count".split()
    names += "transfer black_level white_level".split()
    seen[out] = {
        "arguments": arguments,
        "catalogue": results.catalogue.to_dict(),
        "profile": {name: getattr(profile, name) for name in names},
        "falloff": profile.falloff((8, 12)).tolist(),
    }
with open("seen.json", "w") as stream:
    json.dump(seen, stream)
"""

NOTEBOOK = """
import xarray, vigpipe

statistics = vigpipe.measure(xarray.open_zarr("frames.zarr").frames)
statistics.to_zarr("statistics.zarr", consolidated=False)
vigpipe.fit(statistics).save("profile.json")
"""


def falloff():
    y, x = np.indices(SHAPE) + 0.5 - np.reshape(SHAPE, (2, 1, 1)) / 2
    return np.exp2(-CORNER_STOPS * (x**2 + y**2) / (np.hypot(*SHAPE) / 2) ** 2)


def light(seed):
    """Three flat tones in random patches, behind the lens."""
    noise = gaussian_filter(np.random.default_rng(seed).normal(size=SHAPE), 7)
    return np.array([0.25, 0.45, 0.7])[np.digitize(noise, [-0.02, 0.02])] * falloff()


def make_sources(folder):
    (folder / "photos").mkdir()
    for seed in range(COUNT):
        names, exif = ExifTags.Base, Image.Exif()
        exif.update({names.Make: "Acme", names.Model: "Body"})
        exif.get_ifd(ExifTags.IFD.Exif).update(
            {names.LensModel: "Prime", names.FocalLength: 35, names.FNumber: 4}
        )
        srgb = 1.055 * (light(seed)[..., None] * [1, 0.9, 0.7]) ** (1 / 2.4) - 0.055
        image = Image.fromarray(np.rint(255 * srgb).astype(np.uint8))
        image.save(folder / f"photos/{seed}.{'jpg' if seed else 'png'}", quality=95, exif=exif)
    (folder / "photos/notes.txt").write_text("not an image\n")

    frames = np.array([16 * np.rint(2000 * light(seed)) for seed in range(COUNT)], np.uint16)
    dataset = xr.Dataset(
        {"frames": (("image", "y", "x"), frames), "stage_mm": ("image", np.arange(COUNT) / 2)},
        {"aperture": ("image", np.full(COUNT, 2.0))},
    )
    dataset.to_zarr(folder / "frames.zarr", encoding={"frames": {"chunks": (2, *SHAPE)}})
    tifffile.imwrite(folder / "flat.tif", np.rint(30000 * falloff()).astype(np.uint16))
    (folder / "config.yaml").write_text(CONFIG)


def set_times(folder):
    for path in folder.rglob("*"):
        os.utime(path, (MODIFIED, MODIFIED))


def make_outputs(folder, code):
    def python(*arguments):
        environment = {k: v for k, v in os.environ.items() if not k.startswith("PREFECT_")}
        environment |= {"PYTHONPATH": str(code), "PREFECT_HOME": str(code / "prefect")}
        set_times(folder)
        return subprocess.check_output(
            [sys.executable, *arguments], cwd=folder, env=environment, text=True
        )

    imported = Path(python("-c", "import vigpipe; print(vigpipe.__file__)").strip())
    if not imported.is_relative_to(code):
        sys.exit(f"{imported} was imported in place of the commit's code")
    python("-m", "vigpipe", "ingest", "photos", "ingested.zarr")
    for out, (source, *flags) in RUNS.items():
        print(python("-m", "vigpipe", "run", source, out, "--config", "config.yaml", *flags))
    python("-c", DESCRIBE, json.dumps(RUNS))
    if (code / "vigpipe/api").exists():  # since 0.3
        python("-c", NOTEBOOK)
        python("-m", "vigpipe", "library", "add", "library", "files-out")
    for report in folder.glob("*/report.html"):
        report.write_text("")  # no stored format, and larger than all the rest
    set_times(folder)


def without_owner(member):
    return member.replace(uid=0, gid=0, uname="", gname="", deep=False)


def main(commit):
    here = Path(__file__).resolve().parent
    with tempfile.TemporaryDirectory() as temporary:
        code, folder = Path(temporary, "code").resolve(), Path(temporary, "archive")
        exported = subprocess.check_output(["git", "archive", commit], cwd=here.parents[1])
        with tarfile.open(fileobj=io.BytesIO(exported)) as archive:
            archive.extractall(code, filter="data")
        folder.mkdir()
        make_sources(folder)
        make_outputs(folder, code)
        version = tomllib.loads((code / "pyproject.toml").read_text())["project"]["version"]
        with tarfile.open(here / f"{version}.tar.xz", "x:xz") as archive:
            archive.add(folder, ".", filter=without_owner)


if __name__ == "__main__":
    main(*sys.argv[1:])
