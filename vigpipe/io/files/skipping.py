"""Which files and folders of an archive are no images, going by their names."""

import posixpath

from vigpipe.io import naming
from vigpipe.io.files import formats

CALIBRATION_FILE = "an instrument's own calibration file"

_SYSTEM_FILES = {"thumbs.db", "ehthumbs.db", "desktop.ini", ".ds_store"}
_SYSTEM_FOLDERS = {
    *("__macosx", ".appledouble", ".trashes", ".spotlight-v100", ".fseventsd"),
    *("$recycle.bin", "system volume information", "lost+found", ".thumbnails", ".git"),
    *("@eadir", "#recycle", "#snapshot", ".snapshot", ".zfs"),
}
_OTHER_ENDINGS = {
    ending: reason
    for reason, endings in {
        "a sidecar": ".xmp .aae .thm .pp3 .dop .on1 .cos .tfw .jgw .pgw .ovr .msk .lifext",
        "a video": ".mp4 .mov .m4v .avi .mkv .mts .m2ts .mpg .mpeg .wmv .webm .3gp .lrv .insv",
    }.items()
    for ending in endings.split()
}


def is_system_file(name: str) -> bool:
    return name.startswith("._") or name.lower() in _SYSTEM_FILES


def why_skip_file(name: str) -> str:
    if is_system_file(name):
        return "a macOS resource fork" if name.startswith("._") else "a system file"
    if not formats.is_image_name(name):
        return _OTHER_ENDINGS.get(posixpath.splitext(name)[1].lower(), "not a known image format")
    if naming.is_thumbnail(name):
        return "a microscope's thumbnail"
    return CALIBRATION_FILE if naming.is_calibration(name) else ""


def why_skip_folder(name: str) -> str:
    if name.lower().endswith(".zarr"):
        return "a Zarr store, which needs a run of its own"
    is_system = name.lower() in _SYSTEM_FOLDERS or name.startswith(".Trash-")
    return "a system folder" if is_system else ""
