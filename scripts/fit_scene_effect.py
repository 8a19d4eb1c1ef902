"""Fit the size of what an archive's scenes share, and test it by leaving each archive out in turn.

    python scripts/fit_scene_effect.py ARCHIVE...

Each ARCHIVE is a folder of one camera's images. Its lens is known from where its frames overlap,
or else from ARCHIVE.json, which gives each file's loss in stops at evenly spaced radii from the
middle to a corner. What the gradients show beyond that lens is the scenes'. The spreads of its
shapes are those with the highest marginal likelihood over all the archives.
"""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np
from scipy.optimize import minimize

import vigpipe
from vigpipe.inference import scenes
from vigpipe.inference.priors import wiggles
from vigpipe.inference.radial import KNOTS
from vigpipe.optics.splines import RADIAL_KNOTS
from vigpipe.optics.trends import RADIAL_TRENDS

TARGET = Path(scenes.__file__).with_name("scenes.json")
KINDS = np.repeat(np.arange(5), [1, 2, 2, 4, 6])
"""Shapes of a kind have one spread: the bowl, other round ones, tilts, other trends, finer ones."""
TRUTH_SHARE = 0.125
"""A listed curve is of another copy of the lens, so its standard error is this share of it."""


def groups_of(folder):
    """Each group's stored evidence, and its listed curve if it has one."""
    listed = folder.with_suffix(".json")
    curves = json.loads(listed.read_text()) if listed.exists() else {}
    with tempfile.TemporaryDirectory() as out:
        table = vigpipe.run(folder, out, write="none", factory=False).catalogue.load()
    paths = dict(zip(table.image_group.values, table.path.values, strict=True))
    for number, text in zip(table.group.values, table.group_evidence.values, strict=True):
        yield json.loads(text), curves.get(paths[number])


def likelihood_of_shapes(groups):
    """The precision and score of the amounts of the scenes' shapes, beyond the lens."""
    size = len(KINDS) + 1  # the last is the listed curves' error, which an archive's groups share
    precision, score = np.zeros((size, size)), np.zeros(size)
    for evidence, curve in groups:
        if not evidence or not (curve or "score" in evidence):
            continue
        own, pull = (np.array(evidence["scenes"][part]) for part in ("precision", "score"))
        if curve:
            lens = np.interp(RADIAL_KNOTS, np.linspace(0, 1, len(curve)), curve)
            covariance = wiggles(1.0) + 0.01 * np.outer(RADIAL_KNOTS**4, RADIAL_KNOTS**4)
        else:
            covariance = np.linalg.inv(evidence["precision"] + np.eye(KNOTS) / 4)
            lens = covariance @ evidence["score"]
        design = np.zeros((len(pull), size))
        design[:KNOTS, :RADIAL_TRENDS] = scenes.round_shapes()
        design[KNOTS:, RADIAL_TRENDS:-1] = np.eye(len(pull) - KNOTS)
        design[:KNOTS, -1] = TRUTH_SHARE * lens * bool(curve)
        pull = pull - own[:, :KNOTS] @ lens
        gain = own[:, :KNOTS] @ np.linalg.inv(np.linalg.inv(covariance) + own[:KNOTS, :KNOTS])
        precision += design.T @ (own - gain @ own[:KNOTS]) @ design
        score += (pull - gain @ pull[:KNOTS]) @ design
    return without(precision, score, [size - 1], np.ones(1))


def without(precision, score, dropped, spreads):
    """With some amounts integrated out, under a normal prior."""
    kept = np.setdiff1d(np.arange(len(score)), dropped)
    system = precision[np.ix_(dropped, dropped)] + np.diag(spreads**-2.0)
    gain = precision[np.ix_(kept, dropped)] @ np.linalg.inv(system)
    left = precision[np.ix_(kept, kept)] - gain @ precision[np.ix_(dropped, kept)]
    return left, score[kept] - gain @ score[dropped]


def fit(archives):
    def cost(logs):
        spreads = np.exp(logs)[KINDS]
        each = (scenes.weigh_sizes(*archive, spreads, camera=True)[0] for archive in archives)
        return -sum(map(np.logaddexp.reduce, each))

    start = np.full(KINDS.max() + 1, -2.0)
    return np.exp(minimize(cost, start, bounds=[(-5, 0)] * len(start)).x)[KINDS]


def left_out(archive, spreads):
    """The archive's bowl, and its standard deviation as a run that knows no lens predicts it."""
    unknown = without(*archive, np.arange(RADIAL_TRENDS), np.full(RADIAL_TRENDS, 2.0))
    padded = (np.pad(each, (RADIAL_TRENDS, 0)) for each in unknown)
    allowed = scenes.posterior_spreads(*padded, spreads, camera=True)[0]
    precision, score = without(*archive, np.arange(1, len(spreads)), spreads[1:])
    return score[0] / precision[0, 0], precision[0, 0] ** -0.5, allowed


def report(archives):
    """Prints each archive's test, and returns the spreads that suit them all."""
    for name, archive in archives.items():
        others = [each for other, each in archives.items() if other != name]
        bowl, noise, spread = left_out(archive, fit(others))
        verdict = "holds" if abs(bowl) < 1.96 * np.hypot(noise, spread) else "MISSES"
        print(f"{name:12} {bowl:+.2f} ± {noise:.2f} stops; allowed ± {spread:.2f}: {verdict}")
    return fit(list(archives.values()))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("archives", type=Path, nargs="+")
    folders = parser.parse_args().archives
    spreads = report({each.name: likelihood_of_shapes(groups_of(each)) for each in folders})
    TARGET.write_text(json.dumps({"spreads": spreads.round(3).tolist()}) + "\n")
    print("spreads:", spreads.round(3))


if __name__ == "__main__":
    main()
