import numpy as np
from scipy.special import ndtr

from cvar_opt.compute import elementary


def applied(function, values):
    return np.array([function(value) for value in values])


def test_exp_agrees_with_numpy_over_its_whole_range():
    values = np.r_[np.linspace(-708, 708, 20_001), np.linspace(-1, 1, 2001), 0.0]
    np.testing.assert_allclose(applied(elementary.exp, values), np.exp(values), rtol=1e-15)
    assert elementary.exp(0.0) == 1


def test_log_agrees_with_numpy_also_near_one():
    values = np.r_[np.logspace(-300, 300, 20_001), 1 + np.linspace(-0.5, 1, 2001), 1 + np.logspace(-15, -1, 50)]
    np.testing.assert_allclose(applied(elementary.log, values), np.log(values), rtol=1e-15)


def test_normal_cdf_keeps_relative_accuracy_deep_in_the_tail():
    near, far = np.linspace(-10, 10, 20_001), np.linspace(-36.9, -10, 2001)
    np.testing.assert_allclose(applied(elementary.normal_cdf, near), ndtr(near), rtol=3e-14)
    np.testing.assert_allclose(applied(elementary.normal_cdf, far), ndtr(far), rtol=5e-13)


def test_normal_cdf_is_exact_for_obligors_that_never_or_always_default():
    assert elementary.normal_cdf(-np.inf) == 0
    assert elementary.normal_cdf(np.inf) == 1


def test_the_logarithm_of_a_product_far_out_of_range():
    values = np.exp(np.random.default_rng(0).uniform(-300, 600, 4500))
    np.testing.assert_allclose(elementary.log_of_product(values), np.log(values).sum(), rtol=1e-13)
