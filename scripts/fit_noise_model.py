"""Fit the network that weighs pairs of cells, on any folder of photos. Needs PyTorch.

    python scripts/fit_noise_model.py PHOTOS

Each photo is dimmed by a known fall-off, through several kinds of camera. The robust fit is
unrolled, and the loss is the likelihood of the truth under the fit's own error bars. So the
weights come out both efficient and honest, though neighbouring pairs are far from independent.
Every fourth photo, by name, is held out.
"""

import argparse
import io
import json
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFilter

import vigpipe.features.gradient
from vigpipe.errors import NoEstimateError
from vigpipe.features.gradient.cells import measure_cells
from vigpipe.features.gradient.pairs import layout_of, pair_features
from vigpipe.features.gradient.slopes import gradient, typical_slopes
from vigpipe.inference.priors import prior_for
from vigpipe.optics.falloff import Radial
from vigpipe.optics.geometry import Geometry, Grid
from vigpipe.optics.thumbnail import make_thumbnail
from vigpipe.optics.transfer import SRGB, Encoding
from vigpipe.optics.trends import TREND_SPREAD_STOPS, trends

TARGET = Path(vigpipe.features.gradient.__file__).with_name("noise.json")
PROBE = Path(__file__).parents[1] / "tests" / "numerics" / "probe.json"
HIDDEN = (40, 20)
DRAWN_SHARE = 0.12
TAIL = 4.0
"""Degrees of freedom of the Student likelihood."""
ROUNDS = 5
MISFITS = 4
"""A pair's own difference, and three slopes around it."""
GROUP_SIZES = (1, 2, 4, 8)
"""The groups of images in one training step."""
THINNING = 6
"""One pair in so many is kept."""
LONGEST_GRADIENT = 30.0


def scene(path, rng):
    """The photo as composed or, more often, a window on it mirrored, which has no centre."""
    image = Image.open(path).convert("RGB")
    if image.height > image.width and rng.random() < 0.7:
        image = image.transpose(Image.Transpose.ROTATE_90)
    scale = rng.choice([600, 480, 480, 480, 256, 128]) / max(image.size)
    size = [round(side * scale) for side in image.size]
    pixels = np.asarray(image.resize(size, Image.Resampling.LANCZOS)) / np.float32(255)
    if rng.random() < 0.35:
        return pixels
    top, left = rng.integers(size[1]), rng.integers(size[0])
    return np.pad(pixels, [(top, 0), (left, 0), (0, 0)], "symmetric")[: size[1], : size[0]]


def drawn_scene(rng):
    """Overlapping shapes of plain colour, as in charts and slides. Photos seldom hold them."""
    width = int(rng.choice([600, 480, 480, 256, 128]))
    size = width, round(width / rng.choice([1, 4 / 3, 3 / 2]))
    vivid = rng.choice([0, 20, 60])

    def colour():
        return tuple(np.clip(rng.uniform(30, 220) + vivid * rng.normal(size=3), 5, 245).astype(int))

    image = Image.new("RGB", size, colour())
    pen, largest = ImageDraw.Draw(image), width * rng.uniform(0.02, 0.4)
    for _ in range(int(10 ** rng.uniform(-0.3, 2.7))):
        centre, reach = rng.uniform(-0.2, 1.2, 2) * size, largest * rng.uniform(0.1, 1, 2)
        shape = pen.ellipse if rng.random() < 0.5 else pen.rectangle
        shape([*(centre - reach), *(centre + reach)], colour())
    pixels = np.asarray(image.filter(ImageFilter.GaussianBlur(rng.exponential(0.7)))) / 255
    for scale_px in 1, 3, 10, 40:
        if rng.random() < 0.55:
            grain = rng.normal(
                0, 10 ** rng.uniform(-2.7, -1), [n // scale_px + 2 for n in size[::-1]]
            )
            smooth = Image.fromarray(np.float32(grain)).resize(size, Image.Resampling.BICUBIC)
            pixels *= np.exp(np.asarray(smooth))[..., None]
    return np.minimum(pixels, 1).astype(np.float32)


def falloff(rng):
    """Any curve of the prior, with strong ones more often than lenses have them."""
    prior = prior_for("auto")
    odds = prior.weights**0.6 * (prior.means[:, -1] < 4)
    band = rng.choice(len(odds), p=odds / odds.sum())
    knots = prior.means[band] + prior.roots[band] @ rng.normal(size=prior.means.shape[1])
    geometry = Geometry(*rng.normal(0, 0.08, 4) * (rng.random() < 0.3))
    return Radial("spline", tuple(np.maximum.accumulate(np.maximum(knots, 0))), geometry)


def photograph(coded, light_left, rng):
    """Pixels and their transfer, from a JPEG camera, a linear one or a scientific grey one."""
    camera = rng.choice(["jpeg", "linear", "grey"], p=[0.5, 0.3, 0.2])
    if camera == "linear":
        return np.round(255 * coded * light_left).astype(np.uint8), "linear"
    light = np.where(coded > 0.99, 10, SRGB.decode(coded)) * light_left
    if camera == "grey":
        photons = 10 ** rng.uniform(2.7, 4.6)
        counts = rng.poisson(photons * (np.minimum(light.mean(axis=2), 2) + 0.003))
        return np.minimum(counts * (65535 // photons), 65535).astype(np.uint16), "linear"
    file = io.BytesIO()
    stored = np.round(255 * SRGB.encode(np.minimum(light, 1))).astype(np.uint8)
    Image.fromarray(stored).save(file, "JPEG", quality=int(rng.integers(85, 99)))
    return np.asarray(Image.open(file)), "srgb"


def misfits(layout, stops, slopes):
    """(misfit, pair), as `Pairs.weights` takes them, for a surface and its slopes."""
    crosswise = (layout.second - layout.first >= layout.shape[1]).astype(int)
    near, wide = slopes.reshape(2, 2, -1)
    around = [
        (planes[axis, layout.first] + planes[axis, layout.second]) / 2
        for planes, axis in ((near, crosswise), (wide, crosswise), (wide, 1 - crosswise))
    ]
    return np.array([layout.differences(stops), *around])


def examples(paths, repeats, rng):
    """The `tensors` of some pairs of each photo, through a new lens each time."""
    for path in paths * repeats:
        coded = drawn_scene(rng) if rng.random() < DRAWN_SHARE else scene(path, rng)
        truth = falloff(rng)
        loss = truth.stops(Grid.of_pixels(coded.shape))
        pixels, transfer = photograph(coded, np.exp2(-loss)[..., None].astype(np.float32), rng)
        try:
            cells = measure_cells(make_thumbnail(pixels, Encoding(transfer)))
        except NoEstimateError:
            continue
        layout, grid = layout_of(cells.stops.shape), cells.grid(coded.shape[1] / len(coded))
        kept = layout.both(cells.usable) & (rng.random(len(layout.first)) < 1 / THINNING)
        if kept.sum() > len(TREND_SPREAD_STOPS):
            features, noise, design = map(
                torch.tensor, tensors(cells, grid, truth.stops(grid), kept)
            )
            yield features.half(), noise.float(), design.half()


def tensors(cells, grid, loss, kept):
    """For the `kept` pairs: their features, their true noise, and each trend's effect on them."""
    layout, slopes = layout_of(cells.stops.shape), typical_slopes(cells.stops)
    design = [
        misfits(layout, shape, np.stack([gradient(shape)] * 2))[:, kept]
        for shape in np.moveaxis(trends(grid), 2, 0)
    ]
    noise = misfits(layout, cells.stops - loss, slopes - gradient(loss))
    return pair_features(cells, slopes).T[kept], noise[:, kept], np.stack(design, axis=-1)


class NoiseModel(torch.nn.Module):
    def __init__(self, features):
        super().__init__()
        self.mean, self.spread = features.mean(0), features.std(0)
        sizes = (features.shape[1], *HIDDEN, 1 + MISFITS)
        self.layers = torch.nn.ModuleList(map(torch.nn.Linear, sizes, sizes[1:]))
        self.layers[-1].bias.data = torch.tensor([-1.0] + [-3.0] * MISFITS)
        self.log_lighting = torch.nn.Parameter(torch.full((len(TREND_SPREAD_STOPS),), -3.0))

    def scales(self, features):
        """(pair, 1 + misfit): each pair's trust, and the misfits that it tolerates."""
        values = (features - self.mean) / self.spread
        for layer in self.layers[:-1]:
            values = torch.relu(layer(values))
        return self.layers[-1](values).clamp(-15, 12).exp()

    def loss(self, group):
        """The negative log-likelihood of the truth, and the error of the r² term alone."""
        features, noise, design = (
            [part.float() for part in parts] for parts in zip(*group, strict=True)
        )
        scales = self.scales(torch.cat(features)).split(list(map(len, features)))
        prior = torch.diag(torch.tensor(TREND_SPREAD_STOPS) ** -2)
        fit = None
        for turn in range(ROUNDS):
            evidence = [
                self.evidence(own.T[0] * THINNING, own.T[1:], *image, fit)
                for own, *image in zip(scales, noise, design, strict=True)
            ]
            precision, score = (sum(parts) for parts in zip(*evidence, strict=True))
            fit = torch.linalg.solve(precision + prior, score).float()
            if turn < ROUNDS - 3:
                fit = fit.detach()  # gradients through many rounds are mostly noise
        total = 0
        for count, share in (1, 0.6), (3, 0.4), (len(score), 0.25):
            part = precision[:count, :count] + prior[:count, :count] / 100
            misfit = score[:count] @ torch.linalg.solve(part, score[:count])
            total += share * ((TAIL + count) * torch.log1p(misfit / TAIL) - part.logdet()) / 2
        return total, (score[0] / precision[0, 0]).abs().item()

    def evidence(self, trust, tolerances, noise, design, fit):
        """One image's precision and score, with its lighting integrated out."""
        if fit is not None:
            trust = trust / (1 + (((noise - design @ fit) / tolerances) ** 2).sum(0))
        weighted = design[0].T * trust
        own, score = (weighted @ design[0]).double(), (weighted @ noise[0]).double()
        keep = (torch.eye(len(own)) + own * (2 * self.log_lighting).exp()).inverse()
        return keep @ own, keep @ score

    def save(self):
        layers = [[layer.weight.detach(), layer.bias.detach()] for layer in self.layers]
        layers[0][0] = layers[0][0] / self.spread
        layers[0][1] = layers[0][1] - layers[0][0] @ self.mean

        def listed(values):
            return values.detach().double().numpy().round(5).tolist()

        numbers = {
            "layers": [[listed(part) for part in layer] for layer in layers],
            "lighting_stops": listed(self.log_lighting.exp()),
        }
        TARGET.write_text(json.dumps(numbers) + "\n")


def write_probe():
    """What the saved network, as trained, makes of one image. A test holds the product to it."""
    numbers = json.loads(TARGET.read_text())
    model = NoiseModel(torch.zeros(2, len(numbers["layers"][0][0][0])))
    model.mean, model.spread = 0, 1
    for layer, (weights, bias) in zip(model.layers, numbers["layers"], strict=True):
        layer.weight.data, layer.bias.data = torch.tensor(weights), torch.tensor(bias)
    model.log_lighting.data = torch.tensor(numbers["lighting_stops"]).log()

    pixels = np.asarray(Image.open(PROBE.with_suffix(".png")))
    cells = measure_cells(make_thumbnail(pixels, Encoding("srgb")))
    grid = cells.grid(pixels.shape[1] / len(pixels))
    kept = layout_of(cells.stops.shape).both(cells.usable)
    features, noise, design = map(torch.tensor, tensors(cells, grid, 0 * cells.stops, kept))
    fit = torch.eye(design.shape[2])[0]  # a bowl of one stop
    with torch.no_grad():
        scales = model.scales(features.float()).T
        precision, score = model.evidence(scales[0], scales[1:], noise.float(), design.float(), fit)
    PROBE.write_text(json.dumps({"precision": precision.tolist(), "score": score.tolist()}) + "\n")


def train(training, held_out, steps, rng):
    model = NoiseModel(torch.cat([example[0][::50] for example in training]).float())
    parameters = list(model.parameters())
    optimiser = torch.optim.Adam(parameters)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.01, steps, pct_start=0.1)
    for step in range(1, steps + 1):
        gradients = []
        for size in GROUP_SIZES:
            group = [training[index] for index in rng.integers(len(training), size=size)]
            parts = torch.autograd.grad(model.loss(group)[0], parameters)
            length = torch.cat([part.ravel() for part in parts]).norm()
            gradients.append([part * min(1, LONGEST_GRADIENT / length) for part in parts])
        for parameter, parts in zip(parameters, zip(*gradients, strict=True), strict=True):
            parameter.grad = sum(parts)
        optimiser.step()
        schedule.step()
        if step % (steps // 3) == 0:
            print(
                f"step {step}:", "; ".join(summary(model, held_out, n) for n in (1, 8)), flush=True
            )
    return model


def summary(model, held_out, size):
    groups = [held_out[start : start + size] for start in range(0, len(held_out) - size, size)]
    with torch.no_grad():
        loss, error = np.array([list(map(float, model.loss(group))) for group in groups]).T
    return (
        f"{size} held out, loss {loss.mean():.2f}, "
        f"corner error {error.mean():.3f} (median {np.median(error):.3f})"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("photos", type=Path)
    parser.add_argument("--steps", type=int, default=5000)
    arguments = parser.parse_args()
    torch.manual_seed(0)
    torch.set_num_threads(1)
    rng, paths = np.random.default_rng(0), sorted(arguments.photos.iterdir())
    held_out = list(examples(paths[::4], 4, rng))
    training = list(examples([path for n, path in enumerate(paths) if n % 4], 14, rng))

    train(training, held_out, arguments.steps, rng).save()
    write_probe()


if __name__ == "__main__":
    main()
