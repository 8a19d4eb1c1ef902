"""The least that a pipeline does with a source and a sink."""

import io
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
from PIL import Image

from vigpipe.errors import ImageError
from vigpipe.io.opening import open_sink, open_source
from vigpipe.io.protocols import Gap, Item
from vigpipe.io.zarr.settings import OutputSettings
from vigpipe.storage import open_store


def source_at(location, *, out=None, dims=None, variable=None, max_pixels=10**8, output=None):
    options = {"dims": dims or {}, "variable": variable, "max_pixels": max_pixels}
    output = OutputSettings(**output or {})
    return open_source(location, out=out, output=output, **options)


def described(source):
    entries = [e for e in source.entries() if not e.skip_because and not e.fail_because]
    entries.sort(key=lambda entry: entry.path)
    return [
        Item(entry, () if isinstance(frames, Exception) else tuple(frames))
        for entry, frames in zip(entries, source.describe(entries), strict=True)
    ]


def frames_of(source):
    return [frame for item in described(source) for frame in item.frames]


def pixels_of(source):
    return [
        pixels
        for item in described(source)
        for pixels in source.read(item, range(len(item.frames)), reduced=False)
    ]


def halve(index, pixels):
    if isinstance(pixels, Gap):
        return None
    pixels //= 2
    return pixels


def keep(index, pixels):
    return None


def noise(*shape, dtype="uint16", seed=0):
    return np.random.default_rng(seed).integers(2, 250, shape).astype(dtype)


def picture(pixels, format="PNG", **options):
    data = io.BytesIO()
    Image.fromarray(pixels).save(data, format, **options)
    return data.getvalue()


def snapshot(folder):
    """The bytes of every file, working files aside."""
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {
        str(path.relative_to(folder)): path.read_bytes()
        for path in files
        if ".vigpipe" not in path.parts
    }


class Job:
    """Remembers its items from run to run, and writes only what is new, changed or lost."""

    def __init__(self, location, out, kind=None, *, name=None, **options):
        self.location, self.out = location, open_store(str(out))
        self.kind, self.name, self.options = kind, name, options
        self.items, self.sizes, self.failed = {}, {}, {}

    def listed(self):
        return iter([self.items[path] for path in sorted(self.items)])

    def run(self, change=halve, *, finish=True):
        """Returns the paths of the entries that it wrote."""
        source = source_at(self.location, out=self.out, **self.options)
        output = OutputSettings(**self.options.get("output", {}))
        kind = self.kind or source.kind
        self.sink = open_sink(source, self.out, kind, name=self.name, output=output)
        present, wrote = described(source), []
        had_output = {path for path, item in self.items.items() if item.written}
        for item in present:
            old = self.items.get(item.entry.path)
            if old is None or old.entry != item.entry:
                self.items[item.entry.path] = replace(item, place=old.place if old else "")
        for path, place in self.sink.plan(self.listed):
            self.items[path] = replace(self.items[path], place=place, written=False)
        held = dict(self.sink.sizes())
        due = [
            item
            for item in (self.items[item.entry.path] for item in present if item.frames)
            if not item.written or held.get(item.place) != self.sizes[item.entry.path]
        ]
        self.sink.begin(self.listed, overwriting=any(i.entry.path in had_output for i in due))
        on_a_worker = pickle.loads(pickle.dumps(self.sink))
        for item in due:
            path = item.entry.path
            try:
                self.sizes[path] = on_a_worker.write(item, change).size
                wrote.append(path)
            except ImageError as error:
                self.failed[path] = str(error)
            self.items[path] = replace(item, written=path in wrote)
        if finish:
            self.sink.finish(self.listed)
        return wrote
