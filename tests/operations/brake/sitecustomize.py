"""Slows the writing of images in every Python that has this folder on its path.

A test can then be sure to catch a run in the middle of a batch, in whichever process that is.
"""

import os
import sys
import time
from pathlib import Path

FREE_IMAGES, SECONDS_AN_IMAGE = 3, 2.0


def _brake(event, arguments):
    if event == "os.rename" and str(arguments[1]).endswith(".jpg"):
        written = len(list(Path(arguments[1]).parent.glob("*.jpg")))
        if written >= FREE_IMAGES and Path(os.environ["BRAKE_FILE"]).exists():
            time.sleep(SECONDS_AN_IMAGE)


if "BRAKE_FILE" in os.environ:
    sys.addaudithook(_brake)
