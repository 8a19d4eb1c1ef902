"""The linear algebra of the default method, against plain NumPy and known truth."""

import numpy as np
import pytest
from scenes import bowl, photo

import vigpipe
from vigpipe.features.gradient.pairs import layout_of
from vigpipe.inference.basis import basis_of
from vigpipe.inference.field import fit_field
from vigpipe.inference.instruments import CAMERA
from vigpipe.inference.likelihood import Likelihood, Variances
from vigpipe.inference.posterior import Posterior
from vigpipe.inference.priors import prior_for
from vigpipe.inference.radial import KNOTS, fit_radial, loss_derivatives
from vigpipe.optics.falloff import Radial
from vigpipe.optics.geometry import Geometry, Grid
from vigpipe.optics.splines import RADIAL_KNOTS

BASIS = basis_of(1.5)


def dense(basis, shape):
    """(cell, coefficient), one unit surface at a time."""
    grid = Grid.of_pixels(shape, basis.aspect)
    return np.array([basis.field(unit).values(grid).ravel() for unit in np.eye(basis.size)]).T


def observed(loss, noise_stops, rng=None):
    """The likelihood of a loss that is seen at the basis's points, less an unknown exposure."""
    design = BASIS.to_values - BASIS.to_values.mean(axis=0)
    seen = loss.ravel() + (rng.normal(0, noise_stops, loss.size) if rng else 0)
    return Likelihood(
        BASIS, design.T @ design / noise_stops**2, seen @ design / noise_stops**2, 100
    )


@pytest.mark.parametrize("shape", [(53, 80), (40, 27), (7, 30), (12, 12)])
def test_the_banded_sums_equal_the_dense_ones(shape):
    rng, basis, layout = np.random.default_rng(0), basis_of(shape[1] / shape[0]), layout_of(shape)
    at_cells = dense(basis, shape)
    design = at_cells[layout.second] - at_cells[layout.first]
    weights, values = rng.random((2, len(design)), np.float32)
    np.testing.assert_allclose(basis.gram(layout, weights), design.T * weights @ design, atol=1e-4)
    np.testing.assert_allclose(basis.project(layout, values), values @ design, atol=1e-3)

    weights, values = rng.random((2, *shape))
    gram, [score] = basis.gram_of_cells(weights), basis.sums((weights * values)[None])
    np.testing.assert_allclose(gram, at_cells.T * weights.ravel() @ at_cells, atol=1e-4)
    np.testing.assert_allclose(score, (weights * values).ravel() @ at_cells, atol=1e-4)
    grid = Grid.of_pixels(shape)
    places = np.dstack(np.meshgrid(grid.columns, grid.rows)).reshape(-1, 2)
    np.testing.assert_allclose(basis.at_points(places), at_cells, atol=1e-6)


@pytest.mark.parametrize("geometry", [(0, 0, 0, 0), (0.1, -0.05, 0, 0), (0.05, 0.1, 0.03, -0.03)])
def test_derivatives_equal_finite_differences(geometry):
    def loss(numbers):
        curve = Radial("spline", tuple(numbers[:KNOTS]), Geometry(*numbers[KNOTS:]))
        return curve.stops(BASIS.grid).ravel()

    numbers = np.r_[RADIAL_KNOTS**2 + 0.5 * RADIAL_KNOTS**4, geometry]
    steps = 1e-3 * np.eye(len(numbers))
    finite = np.transpose([(loss(numbers + step) - loss(numbers - step)) / 2e-3 for step in steps])
    derivatives = loss_derivatives(numbers[None], BASIS.grid)[0]
    # Those of the geometry are exact for round rings, and first order in the stretch.
    np.testing.assert_allclose(derivatives, finite, atol=0.1 if geometry[2] else 0.01)
    assert np.abs(finite).max(axis=0).min() > 0.5


def test_a_nuisance_is_integrated_out_as_a_covariance_would_add():
    rng = np.random.default_rng(0)
    root = rng.normal(size=(BASIS.size, 2 * BASIS.size))
    precision, best, shapes = root @ root.T, rng.normal(size=BASIS.size), BASIS.trends[:, 3:5]
    wider = Likelihood(BASIS, precision, precision @ best, 1).with_nuisance(shapes)
    expected = np.linalg.inv(np.linalg.inv(precision) + shapes @ shapes.T)
    np.testing.assert_allclose(wider.precision, expected, atol=1e-6)
    np.testing.assert_allclose(wider.score, expected @ best, atol=1e-6)


def test_inflation_widens_one_part_and_moves_nothing():
    bowl_shape, tilt = BASIS.trends[:, 0], BASIS.trends[:, 3]
    sharp = observed(BASIS.to_values @ (1.2 * bowl_shape + 0.3 * tilt), 0.1)
    wide = sharp.inflated(Variances(radial=1, trends=9, detail=9))
    assert wide.along(bowl_shape) == pytest.approx(sharp.along(bowl_shape), rel=1e-3)
    assert wide.along(tilt) == pytest.approx((0.3, 3 * sharp.along(tilt)[1]), rel=1e-3)


def test_likelihoods_add_up_like_more_data():
    loss = BASIS.to_values @ BASIS.trends[:, 0]
    twice = fit_field(observed(loss, 0.2) + observed(loss, 0.2))
    once = fit_field(observed(loss, 0.2 / 2**0.5))
    np.testing.assert_allclose(twice.coefficients, once.coefficients, atol=1e-8)
    np.testing.assert_allclose(BASIS.to_values @ once.coefficients, loss - loss.min(), atol=0.05)


def test_the_posterior_holds_lenses_drawn_from_its_prior():
    rng, prior, held, widths = np.random.default_rng(0), prior_for("spline"), [], []
    for band in rng.choice(len(prior.weights), 100, p=prior.weights / prior.weights.sum()):
        knots = prior.means[band] + prior.roots[band] @ rng.normal(size=KNOTS)
        seen = observed(Radial("spline", tuple(knots)).stops(BASIS.grid), 0.4, rng)
        posterior = Posterior.of_radial(fit_radial(seen, prior, odds=CAMERA.geometry_odds), 1.5)
        low, high = posterior.corner_quantile(0.025), posterior.corner_quantile(0.975)
        held.append(low <= knots[-1] <= high)
        widths.append(high - low)
    assert np.mean(held) >= 0.9
    assert np.median(widths) < 0.6


def test_the_interval_holds_the_truth_among_unevenly_lit_scenes():
    rng, held, widths = np.random.default_rng(0), [], []
    for truth in rng.uniform(0.5, 2, 20):
        lighting, seeds = rng.normal(0, 0.15, 6), rng.choice(40, 6, replace=False)
        images = [photo(*each) for each in zip(seeds, map(bowl, truth + lighting), strict=True)]
        low, high = vigpipe.estimate(images, overlaps=False, tone_curve=False).corner_interval
        held.append(low <= truth <= high)
        widths.append(high - low)
    assert np.mean(held) >= 0.85
    assert np.median(widths) < 0.6
