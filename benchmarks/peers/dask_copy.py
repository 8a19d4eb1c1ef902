"""Copy a Zarr store's `images` with Dask, in the same chunks and vigpipe's codec: SOURCE OUT."""

import sys

import dask.array
import zarr


def main(source: str, out: str) -> None:
    images = zarr.open_array(source, path="images", mode="r")
    copy = zarr.create_array(
        out,
        shape=images.shape,
        chunks=images.chunks,
        dtype=images.dtype,
        compressors=zarr.codecs.BloscCodec(cname="lz4", clevel=5, shuffle="shuffle"),
        config={"write_empty_chunks": True},  # spares comparing each chunk with the fill value
    )
    frames = dask.array.from_zarr(images)
    dask.array.store(frames, copy, lock=False, scheduler="threads", num_workers=2)


if __name__ == "__main__":
    main(*sys.argv[1:])
