"""Fit the prior over fall-off curves, and the kernel of the lens surface, to measured lenses.

    python scripts/fit_lens_prior.py CURVES

CURVES is a CSV file of lensfun's calibrations, with the columns lens, focal_mm, f_number and
k1, k2, k3, where V = 1 + k1 r² + k2 r⁴ + k3 r⁶ and r is 1 in the corner.
"""

import argparse
import csv
import json
from collections import defaultdict
from pathlib import Path

import numpy as np
from scipy.optimize import minimize
from sklearn.linear_model import LogisticRegression

from vigpipe.inference import priors, surface
from vigpipe.optics.falloff import Radial
from vigpipe.optics.splines import RADIAL_KNOTS

TARGET = Path(priors.__file__).with_name("lenses.json")
RANK = 4
FEWEST_CURVES = 40
LENSES_FOR_KERNEL = 100


def read_lenses(path):
    """For each lens, its (setting, 2) places and (setting, knot) losses, broken fits aside."""
    lenses = defaultdict(dict)
    with path.open(newline="") as table:
        for row in csv.DictReader(table):
            shading = Radial("polynomial", tuple(float(row[f"k{n}"]) for n in (1, 2, 3)))
            curve = shading.stops_at(RADIAL_KNOTS, 0 * RADIAL_KNOTS)
            if 0 < curve[-1] < 5 and np.diff(curve, prepend=0).min() > -0.02:
                lenses[row["lens"]][float(row["focal_mm"]), float(row["f_number"])] = curve
    return [
        (surface.place(*np.array(list(settings)).T), np.array(list(settings.values())))
        for settings in lenses.values()
    ]


def fit_bands(curves):
    bands, edges = priors.by_band(curves), priors.BAND_EDGES_STOPS
    weights = [len(band) / len(curves) for band in bands]
    for index in range(1, len(bands)):
        if len(bands[index]) < FEWEST_CURVES:  # so stretch the band below
            stretch = edges[index : index + 2].sum() / edges[index - 1 : index + 1].sum()
            bands[index] = bands[index - 1] * stretch
    return {
        "weights": weights,
        "means": [band.mean(axis=0) for band in bands],
        "covariances": [np.cov(band.T) for band in bands],
    }


def fit_settings(lenses, curves):
    """(band, term): the log odds of each band of corner loss, by focal length and aperture."""
    settings = np.exp2(np.concatenate([places for places, _ in lenses]))
    terms = [priors.LensSetting(*setting).terms for setting in settings]
    bands = np.digitize(curves[:, -1], priors.BAND_EDGES_STOPS) - 1
    fitted = LogisticRegression(fit_intercept=False, solver="newton-cholesky").fit(terms, bands)
    odds = np.zeros((len(priors.BAND_EDGES_STOPS) - 1, len(terms[0])))
    odds[:, 0] = -np.log(len(curves))  # for a band that no lens falls in
    odds[fitted.classes_] = fitted.coef_
    return odds


def fit_surface(lenses, curves):
    shapes = np.linalg.svd(curves, full_matrices=False)[2][:RANK].T
    places = np.concatenate([places for places, _ in lenses])
    trend = np.linalg.lstsq(surface.trend(places), curves @ shapes)[0]
    rich = [lens for lens in lenses if 10 <= len(lens[0]) <= 50]
    rich = rich[:: max(len(rich) // LENSES_FOR_KERNEL, 1)]

    def cost(logs, index):
        """Less the log likelihood, with each lens's scale integrated out."""
        total, parameters, scales = 0, np.exp(logs), surface.SCALES
        for places, losses in rich:
            misfit = losses @ shapes[:, index] - surface.trend(places) @ trend[:, index]
            covariance = surface.kernel(places[:, None], places, parameters)
            covariance += np.diag(surface.own_variance(places, parameters))
            squares = misfit @ np.linalg.solve(covariance, misfit)
            total += np.linalg.slogdet(covariance)[1] / 2
            total -= np.logaddexp.reduce(-squares / 2 / scales**2 - len(misfit) * np.log(scales))
        return total / len(rich)

    kernels = []
    for index in range(RANK):
        spread = (curves @ shapes[:, index]).std()
        start = np.log([*[spread / 2] * 4, spread / 10, 1, 1, 0.5])
        # Lengths under a third of an octave would only stand in for each setting's own part.
        bounds = [(value - 4, value + 2) for value in start[:5]] + [(-1.2, 2)] * 2 + [(-3, 1)]
        kernels.append(np.exp(minimize(cost, start, (index,), bounds=bounds, tol=1e-4).x))
    return {"shapes": shapes, "trend": trend, "kernels": kernels}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("curves", type=Path)
    lenses = read_lenses(parser.parse_args().curves)
    curves = np.concatenate([losses for _, losses in lenses])
    numbers = fit_bands(curves)
    numbers |= {"settings": fit_settings(lenses, curves), "surface": fit_surface(lenses, curves)}
    TARGET.write_text(json.dumps(numbers, default=lambda array: array.round(8).tolist()) + "\n")


if __name__ == "__main__":
    main()
