"""The Gaussian process, against scikit-learn's and against differences of itself."""

import numpy as np
import pytest
from pytest import approx
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, DotProduct, Matern, WhiteKernel

from rbdo_mdao.gaussian_process._fit import Observations, _Posterior, fit
from rbdo_mdao.gaussian_process._kernel import Kernel
from rbdo_mdao.gaussian_process._process import LEVEL, Process, Sites
from rbdo_mdao.gaussian_process._trend import Trend


def function(z):
    return np.c_[np.exp(z[:, 0]) + np.sin(2 * z[:, 1]) * z[:, 2], 1 / (3 + z.sum(axis=1) / 2)]


def slopes_of(f, z, step=1e-6):
    return np.stack([f(z + h) - f(z - h) for h in step * np.eye(z.shape[1])], axis=1) / (2 * step)


def observe(count, sloped=0, seed=0):
    z = np.random.default_rng(seed).uniform(-1, 1, (count, 3))
    return Observations(z, function(z), slopes_of(function, z)[:sloped], np.zeros(count))


def predict(found, z):
    return found.warp.inverse(found.process.mean(z))


NEW = observe(200, seed=9).z


def test_it_agrees_with_scikit_learn():
    data, lengths = observe(25), np.array([0.7, 1.5, 3.0])
    sites = Sites(data.z, np.zeros((0, 3), dtype=bool), data.remoteness, Trend(np.eye(1, 3)))
    groups, noises = np.r_[3.0, np.zeros(5)], np.array([1e-3, 0, 0])
    ours = Process(sites, data.y[:, :1], Kernel(lengths**-2, 0.4, 2.0), groups, noises)
    kernel = 0.4 * Matern(lengths, nu=2.5) + 2.0 * RBF(lengths) + DotProduct(np.sqrt(LEVEL))
    factor = ours.variances.item()
    theirs = GaussianProcessRegressor(factor * (kernel + WhiteKernel(1e-3)), optimizer=None)
    mean, std = theirs.fit(data.z, data.y[:, 0]).predict(NEW, return_std=True)
    assert ours.mean(NEW)[:, 0] == approx(mean, abs=1e-5)
    assert ours.std(NEW)[:, 0] ** 2 + 1e-3 * factor == approx(std**2, rel=1e-4)
    constant = 25 / 2 * (1 + np.log(2 * np.pi))
    assert ours.misfit + constant == approx(-theirs.log_marginal_likelihood(), abs=1e-4)


@pytest.mark.parametrize("sloped", [0, 5])
def test_the_posterior_has_the_gradient_of_its_values(sloped):
    data = observe(14, sloped)
    data.slopes[1:2, 2], data.remoteness[-3:] = np.nan, 0.8
    posterior = _Posterior(data, data.y[:1])
    theta = np.maximum(posterior.means, -6) + np.random.default_rng(1).normal(size=15) / 2
    own = slopes_of(lambda t: np.array([posterior(t[0])[0]]), theta[None], 1e-4)[0]
    assert posterior(theta)[1] == approx(own, abs=1e-3)


def test_gradients_are_learnt_and_given():
    data = observe(15, 15)
    found = fit(data, data.y[:1])
    assert slopes_of(lambda z: predict(found, z), data.z, 1e-4) == approx(data.slopes, abs=2e-3)
    own = slopes_of(found.process.mean, NEW, 1e-4)
    assert found.process.gradients(NEW, 1) == approx(own[..., 1], abs=1e-5)
    errors = [np.std(predict(f, NEW) - function(NEW)) for f in (found, fit(observe(15), data.y))]
    assert errors[0] < errors[1] / 5


def test_left_out_residuals_are_those_of_fits_without_each_point():
    data = observe(12, 4)
    posterior = _Posterior(data, data.y)
    whole = posterior.at(posterior.means)
    for i in (0, 7):
        parts = (data.z, data.y, data.slopes, data.remoteness)
        rest = Observations(*(np.delete(p, [i][: len(p) > i], axis=0) for p in parts))
        predicted = posterior.on(rest).at(posterior.means).process.mean(data.z[[i]])[0]
        assert whole.process.left_out()[i] == approx(whole.warp(data.y[i]) - predicted, abs=1e-6)


def test_noise_is_fitted_and_smoothed_over():
    data = observe(200)
    noisy = data.y[:, :1] + 0.05 * np.random.default_rng(2).standard_normal((200, 1))
    found = fit(Observations(data.z, noisy, data.slopes[..., :1], data.remoteness), noisy)
    assert np.std(predict(found, data.z) - noisy) == approx(0.05, rel=0.25)
    assert np.std(predict(found, NEW)[:, 0] - function(NEW)[:, 0]) < 0.03


@pytest.mark.parametrize(("factor", "offset"), [(1e-9, 0.0), (-1e9, 3e10)])
def test_the_scale_of_an_output_does_not_matter(factor, offset):
    data = observe(30, 5)
    other = Observations(data.z, factor * data.y + offset, factor * data.slopes, data.remoteness)
    found = (predict(fit(other, other.y), NEW) - offset) / factor
    assert found == approx(predict(fit(data, data.y), NEW), abs=2e-3)
