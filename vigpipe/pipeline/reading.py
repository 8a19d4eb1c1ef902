"""Correct on reading: the source as lazy arrays, with the gains that a preview recorded."""

import json
import uuid
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
import dask.array
import numpy as np
import xarray

from vigpipe.config import load_config
from vigpipe.errors import IMAGE_FAULTS, StorageError, VigpipeError
from vigpipe.io.protocols import Change, Gap, Item, Source
from vigpipe.io.zarr.corrected import open_on_reading
from vigpipe.io.zarr.ingest import row_of
from vigpipe.io.zarr.positions import array_name
from vigpipe.io.zarr.source import ZarrSource
from vigpipe.optics.arrays import Pixels
from vigpipe.optics.profile import Profile
from vigpipe.pipeline.correct import Gain
from vigpipe.pipeline.opening import open_ledger, source_for, untouched
from vigpipe.state.profiles import load_profile
from vigpipe.state.records import Record
from vigpipe.state.workspace import Workspace
from vigpipe.storage import Store

_FOR_OPENING = "dims", "variable", "max_megapixels", "output"
_AGAIN = "run again to bring the results up to date"


@dataclass(frozen=True, eq=False)
class CorrectingReader:
    """It holds all that it needs, so a later run on OUT does not change what it reads."""

    source: Source
    profiles: Mapping[str, Profile]

    def block(self, record: Record) -> tuple[Item, Change]:
        output = record.output("none")
        if output.failure or not output.basis:
            raise VigpipeError(f"{record.entry.path} was not corrected: {output.failure or _AGAIN}")
        return Item(record.entry, record.frames), partial(self._corrected, record)

    def frame(self, record: Record, index: int, dtype: np.dtype) -> Pixels:
        """Of a file, as a stack of one."""
        item, change = self.block(record)
        try:
            [pixels] = self.source.read(item, [index], reduced=False)
        except (StorageError, *IMAGE_FAULTS) as fault:
            cause = f"{record.entry.path} cannot be read as it was: {fault}"
            raise VigpipeError(f"{cause}; {_AGAIN}") from fault
        corrected = change(index, pixels)
        return np.asarray(pixels if corrected is None else corrected, dtype)[None]

    def _corrected(self, record: Record, index: int, pixels: Pixels | Gap) -> Pixels | None:
        outcome = record.output("none").outcomes[index]
        if outcome.status == "failed":
            raise VigpipeError(f"{record.entry.path} was not corrected: {outcome.reason}")
        if isinstance(pixels, Gap) or outcome.status != "corrected":
            return None
        if not outcome.gain:
            raise VigpipeError(f"an earlier vigpipe made these results; {_AGAIN}")
        return Gain.from_text(outcome.gain).apply(pixels, self.profiles[outcome.profile])[0]


def read_corrected(out: Store, origin: Store | None, settings: str, group: str | None) -> Any:
    """`origin` is the source, if that is an object and no place. `settings` are the run's."""
    recorded, workspace = json.loads(settings), Workspace(out)
    config = load_config({name: recorded[name] for name in _FOR_OPENING if name in recorded})
    location = origin or workspace.source
    if not location or (isinstance(location, str) and location.startswith("<")):
        raise VigpipeError(
            f"the source of {out.location} was an object in memory; use the Results that `run` "
            "returned, or pass its profiles to `correct`"
        )
    source = source_for(location, workspace, config)
    with untouched(workspace) as copy:  # its ledger may be of an earlier format
        ledger = open_ledger(copy, "run", workspace.source or "")
        records = {each.entry.path: each for each in ledger.read() if each.is_image}
    _check_unchanged(source, records)
    names = {name for each in records.values() for name in each.output("none").profiles}
    profiles = {name: load_profile(workspace, name) for name in names}
    reader = CorrectingReader(source, profiles)
    if isinstance(source, ZarrSource):
        blocks = {path: partial(reader.block, record) for path, record in records.items()}
        return open_on_reading(source, group, blocks)
    return _of_folder(reader, records, group, config.output.dtype)


def _check_unchanged(source: Source, records: Mapping[str, Record]) -> None:
    """By the listing alone. Reading a frame checks its entry once more."""
    now = {each.path: each.version for each in source.entries_at(list(records))}
    changed = sorted(path for path, each in records.items() if now.get(path) != each.entry.version)
    if changed:
        raise VigpipeError(f"the source has changed since the run, at {changed[0]}; {_AGAIN}")


def _of_folder(
    reader: CorrectingReader, records: Mapping[str, Record], group: str | None, as_type: str | None
) -> Any:
    """As `write: zarr` lays them out: the commonest shape, or the one that `group` names."""
    by_shape: dict[str, list[tuple[Record, int]]] = defaultdict(list)
    for _, record in sorted(records.items()):
        for index, frame in enumerate(() if record.output("none").failure else record.frames):
            by_shape[array_name(frame)].append((record, index))
    name = (group or "").strip("/").removesuffix("images").strip("/")
    name = name or max(sorted(by_shape), key=lambda each: len(by_shape[each]), default="")
    if name not in by_shape:
        known = ", ".join(sorted(by_shape)) or "none"
        raise VigpipeError(f"the source has no images at {name or 'all'}; its arrays are {known}")
    first = by_shape[name][0][0].frames[by_shape[name][0][1]]
    dtype = np.dtype(as_type or first.dtype)
    shared, token = dask.delayed(reader, traverse=False), f"corrected-{uuid.uuid4().hex}"
    place = (0,) * len(first.shape)
    graph: dict[Any, Any] = dict(shared.dask) | {
        (token, at, *place): (
            partial(CorrectingReader.frame, record=record, index=index, dtype=dtype),
            shared.key,
        )
        for at, (record, index) in enumerate(by_shape[name])
    }
    chunks = (1,) * len(by_shape[name]), *((side,) for side in first.shape)
    rows = [row_of(record.item("none"), index) for record, index in by_shape[name]]
    coords = {key: ("image", [row[key] for row in rows]) for key in rows[0]}
    dims = ("image", "y", "x", "channel")[: len(chunks)]
    return xarray.DataArray(dask.array.Array(graph, token, chunks, dtype), coords, dims, "images")
