"""Only decode and encode JPEGs, with vigpipe's codec and its settings: SOURCE OUT."""

import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import simplejpeg


def recode(path: Path, target: Path) -> None:
    jpeg = path.read_bytes()
    subsampling = simplejpeg.decode_jpeg_header(jpeg)[3]
    pixels = simplejpeg.decode_jpeg(jpeg, fastdct=False, fastupsample=True)
    target.write_bytes(simplejpeg.encode_jpeg(pixels, 90, "RGB", subsampling, fastdct=False))


def main(source: Path, out: Path) -> None:
    paths = [path for path in source.rglob("*") if path.suffix.lower() in (".jpg", ".jpeg")]
    out.mkdir()
    with ThreadPoolExecutor(2) as threads:
        list(threads.map(recode, paths, (out / f"{at}.jpg" for at in range(len(paths)))))


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
