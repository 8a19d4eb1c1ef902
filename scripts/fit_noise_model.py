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
from PIL import Image

import vigpipe.estimators.gradient
from vigpipe.errors import NoEstimateError
from vigpipe.estimators.gradient.cells import measure_cells
from vigpipe.estimators.gradient.pairs import FEATURE_COUNT, layout_of, pair_features
from vigpipe.optics.geometry import Grid
from vigpipe.optics.thumbnail import make_thumbnail
from vigpipe.optics.transfer import SRGB, Encoding
from vigpipe.optics.trends import TREND_SPREAD_STOPS, trends

TARGET = Path(vigpipe.estimators.gradient.__file__).with_name("noise.json")
HIDDEN = (24, 12)
TAIL = 8.0
"""Degrees of freedom of the Student likelihood."""
BATCH = 8


def scene(path, rng):
    """The photo as composed or, half the time, a window on it mirrored, which has no centre."""
    image = Image.open(path).convert("RGB")
    if image.height > image.width and rng.random() < 0.7:
        image = image.transpose(Image.Transpose.ROTATE_90)
    scale = rng.choice([600, 480, 480, 480, 256, 128]) / max(image.size)
    size = [round(side * scale) for side in image.size]
    pixels = np.asarray(image.resize(size, Image.Resampling.LANCZOS)) / np.float32(255)
    if rng.random() < 0.5:
        return pixels
    top, left = rng.integers(size[1]), rng.integers(size[0])
    return np.pad(pixels, [(top, 0), (left, 0), (0, 0)], "symmetric")[: size[1], : size[0]]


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


def examples(paths, repeats, rng):
    """Features, the pairs' true noise, which pairs are usable, and the grid of each example."""
    for path in paths * repeats:
        coded = scene(path, rng)
        truth = np.zeros(len(TREND_SPREAD_STOPS))
        truth[0] = rng.exponential(0.8)
        loss = trends(Grid.of_pixels(coded.shape)) @ truth
        pixels, transfer = photograph(coded, np.exp2(-loss)[..., None].astype(np.float32), rng)
        try:
            cells = measure_cells(make_thumbnail(pixels, Encoding(transfer)))
        except NoEstimateError:
            continue
        layout, grid = layout_of(cells.stops.shape), cells.grid(coded.shape[1] / len(coded))
        usable, shapes = layout.both(cells.usable), trends(grid)
        yield (
            torch.tensor(pair_features(cells).T[usable]).half(),
            torch.tensor(layout.differences(cells.stops - shapes @ truth)[usable]).float(),
            torch.tensor(layout.differences(shapes)[usable]).half(),
        )


class NoiseModel(torch.nn.Module):
    def __init__(self, features):
        super().__init__()
        self.mean, self.spread = features.mean(0), features.std(0)
        sizes = (FEATURE_COUNT, *HIDDEN, 2)
        self.layers = torch.nn.ModuleList(map(torch.nn.Linear, sizes, sizes[1:]))
        self.layers[-1].bias.data = torch.tensor([1.0, -3.0])
        self.log_lighting = torch.nn.Parameter(torch.full((len(TREND_SPREAD_STOPS),), -3.0))

    def loss(self, features, noise, design):
        """The negative log-likelihood of the truth, and the error of the r² term alone."""
        values, design = (features.float() - self.mean) / self.spread, design.float()
        for layer in self.layers[:-1]:
            values = torch.relu(layer(values))
        trust, tolerance = self.layers[-1](values).clamp(-15, 12).exp().T
        ridge, weights = torch.diag(torch.tensor(TREND_SPREAD_STOPS).float() ** -2), trust
        for _ in range(4):
            weighted = design.T * weights
            fit = torch.linalg.solve(weighted @ design + ridge, weighted @ noise)
            weights = trust / (1 + ((noise - design @ fit) / tolerance) ** 2)
        weighted = design.T * weights
        own = (weighted @ design + ridge / 100).double()
        error = torch.linalg.solve(own, (weighted @ noise).double())
        precision = (own.inverse() + torch.diag((2 * self.log_lighting).exp())).inverse()
        score, total = precision @ error, 0
        for count, share in (1, 0.6), (3, 0.4), (len(error), 0.25):
            part = precision[:count, :count]
            misfit = score[:count] @ torch.linalg.solve(part, score[:count])
            total += share * ((TAIL + count) * torch.log1p(misfit / TAIL) - part.logdet()) / 2
        return total, (score[0] / precision[0, 0]).abs().item()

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


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("photos", type=Path)
    parser.add_argument("--epochs", type=int, default=10)
    arguments = parser.parse_args()
    torch.manual_seed(0)
    torch.set_num_threads(1)
    rng, paths = np.random.default_rng(0), sorted(arguments.photos.iterdir())
    held_out = list(examples(paths[::4], 2, rng))
    training = list(examples([path for n, path in enumerate(paths) if n % 4], 6, rng))

    model = NoiseModel(torch.cat([example[0][::50] for example in training]).float())
    optimiser = torch.optim.AdamW(model.parameters(), weight_decay=0.01)
    steps = len(training) // BATCH
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimiser, 0.015, total_steps=steps * arguments.epochs, pct_start=0.1
    )
    for epoch in range(arguments.epochs):
        for batch in rng.permutation(len(training))[: steps * BATCH].reshape(steps, BATCH):
            optimiser.zero_grad()
            for index in batch:
                (model.loss(*training[index])[0] / BATCH).backward()
            torch.nn.utils.clip_grad_norm_(model.parameters(), 2.0)
            optimiser.step()
            schedule.step()
        with torch.no_grad():
            loss, error = np.mean([list(map(float, model.loss(*e))) for e in held_out], axis=0)
        print(f"epoch {epoch}: held-out loss {loss:.3f}, corner error {error:.3f} stops", flush=True)
        model.save()


if __name__ == "__main__":
    main()
