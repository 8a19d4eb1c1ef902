"""Export: a run's profiles as files for other programs."""

import json
from collections.abc import Iterator
from typing import TYPE_CHECKING

from vigpipe import exchange
from vigpipe.errors import VigpipeError
from vigpipe.exchange.lens import LensProfile
from vigpipe.pipeline.results import Results, open_results
from vigpipe.storage import open_store

if TYPE_CHECKING:
    from vigpipe.exchange.documents import Export


def export(out: str, destination: str, format: str) -> "Export":
    """Replaces files of the same names in the folder `destination`."""
    target = open_store(destination)
    profiles = list(_lens_profiles(open_results(out)))
    if not profiles:
        raise VigpipeError(f"the catalogue in {out} holds no profiles")
    exported = exchange.export(profiles, format)
    had_working_folder = bool(target.names(".vigpipe"))
    for name, data in exported.files.items():
        target.write(name, data, durable=True)
    if not had_working_folder:
        target.delete_tree(".vigpipe")
    return exported


def _lens_profiles(results: Results) -> Iterator[LensProfile]:
    for number, profile in results.profiles.items():
        row = results.catalogue.sel(group=number)
        key = json.loads(row["group_key"].item())
        yield LensProfile(
            profile=profile,
            shape=(int(row["frame_height"]), int(row["frame_width"])),
            **{name: row[name].item() for name in ("make", "camera", "serial", "lens", "band")},
            focal_length=key["focal_length"],
            aperture=key["aperture"],
            crop_factor=key["focal_length"] and key["focal_length_35mm"] / key["focal_length"],
            raw=key["raw"],
            group=number,
        )
