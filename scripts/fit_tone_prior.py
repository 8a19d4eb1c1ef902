"""Fit the prior over tone curves to real cameras' curves, and check it on each camera left out.

    python scripts/fit_tone_prior.py CURVES

CURVES is a CSV file of curves' nodes, with the columns camera, light and shown: the sensor's linear
light, and what the camera's JPEG shows for it before sRGB encoding, both from 0 to 1.
"""

import argparse
import csv
import json
from collections import defaultdict
from pathlib import Path

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

from vigpipe.inference import tones
from vigpipe.optics.tone import MID_GREY, TONE_LEVELS, tone_basis
from vigpipe.optics.transfer import SRGB

TARGET = Path(tones.__file__).with_name("tones.json")
CREDIT = "Fitted to camera base curves that darktable's contributors measured (darktable.org)"
STYLE_SPREAD = 0.25
"""Picture styles make a camera's curve milder or stronger, by about this share. A judgement:
the measured curves are all of default styles."""
WIDENING = 1.5
"""Of the kernel's spread beyond what fits best, since a few cameras do not show all makers."""


def read_curves(path):
    nodes = defaultdict(list)
    with path.open(newline="") as table:
        for row in csv.DictReader(table):
            nodes[row["camera"]].append((float(row["light"]), float(row["shown"])))
    return {camera: PchipInterpolator(*np.transpose(each)) for camera, each in nodes.items()}


def describe(curve):
    """The log slopes and then ln contrast, by least squares over the steps of 8-bit levels."""
    dense = np.linspace(0, 1, 20001) ** 2
    shown = SRGB.decode(np.arange(1.5, 255) / 255)
    light = np.interp(shown, curve(dense), dense)
    slopes = np.diff(np.log(shown)) / np.diff(np.log(light))
    basis = tone_basis(np.sqrt(shown[1:] * shown[:-1]))
    return np.linalg.lstsq(np.c_[basis, np.ones(len(basis))], np.log(slopes))[0]


def kernel(spread, white_spread, length, roughness):
    """A smooth covariance of the slope against sensor light, which is freer near white."""
    levels = np.r_[TONE_LEVELS, -np.log2(MID_GREY)]
    places = np.argsort(np.argsort(levels))
    spreads = spread + white_spread * np.exp(-places / 2)
    smooth = np.exp(-0.5 * (np.subtract.outer(places, places) / length) ** 2)
    covariance = np.outer(spreads, spreads) * (smooth + roughness**2 * np.eye(len(levels)))
    from_mid_grey = np.eye(len(levels))
    from_mid_grey[:-1, -1] = -1
    return from_mid_grey @ covariance @ from_mid_grey.T


def fit(cameras, smooth):
    mean = cameras.mean(axis=0)
    return mean, np.cov(cameras.T) + smooth + STYLE_SPREAD**2 * np.outer(mean, mean)


def left_out(cameras, smooth):
    """Each camera, with the mean and covariance that the others give."""
    for index, camera in enumerate(cameras):
        yield camera, *fit(np.delete(cameras, index, axis=0), smooth)


def best_kernel(cameras):
    def cost(logs):
        trials = left_out(cameras, kernel(*np.exp(logs)))
        return -sum(multivariate_normal.logpdf(*trial) for trial in trials)

    start = np.log([0.1, 0.2, 2.0, 0.4])
    return kernel(*np.exp(minimize(cost, start, bounds=[(at - 1, at + 1) for at in start]).x))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("curves", type=Path)
    curves = read_curves(parser.parse_args().curves)
    cameras = np.array([describe(curve) for curve in curves.values()])
    smooth = WIDENING**2 * best_kernel(cameras)

    print("Left out: its distance in standard deviations (RMS), and its contrast, true and told")
    for name, (camera, mean, covariance) in zip(curves, left_out(cameras, smooth), strict=True):
        misfit = camera - mean
        distance = np.sqrt(misfit @ np.linalg.solve(covariance, misfit) / len(misfit))
        told = mean[-1] + covariance[-1, :-1] @ np.linalg.solve(covariance[:-1, :-1], misfit[:-1])
        print(f"{name:20} {distance:.2f}  {np.exp(camera[-1]):.2f} {np.exp(told):.2f}")

    mean, covariance = fit(cameras, smooth)
    numbers = {"credit": CREDIT, "cameras": list(curves), "mean": mean, "covariance": covariance}
    TARGET.write_text(json.dumps(numbers, default=lambda array: array.round(8).tolist()) + "\n")


if __name__ == "__main__":
    main()
