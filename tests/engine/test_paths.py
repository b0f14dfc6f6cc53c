"""The likelihood and its derivatives against a plain sum over every hidden path."""

import numpy as np
import pytest
from hidden_paths import STUDIES


@pytest.fixture(params=STUDIES)
def study(request):
    return STUDIES[request.param]()


def point(study, seed=0, spread=0.6):
    names = study.model.param_names
    params = np.random.default_rng(seed).normal(0, spread, len(names))
    return params * [0.15 if name.endswith(("mass", "Age", "Time")) else 1 for name in names]


@pytest.mark.parametrize("spread", [0, 0.6, 4])
def test_loglike(study, spread):
    params = point(study, 1, spread)
    assert study.model.loglike(params) == pytest.approx(study.loglike(params), rel=1e-9)


def test_score(study):
    params = point(study)
    expected = [study.slope(params, axis) for axis in np.eye(len(params))]
    np.testing.assert_allclose(study.model.score(params), expected, rtol=1e-8, atol=1e-9)


def test_hessian(study):
    params, h = point(study), 1e-5
    hessian = study.model.hessian(params)
    np.testing.assert_allclose(hessian, hessian.T, atol=1e-9)
    # A wrong entry anywhere shows in a product with random directions on both sides.
    for u, v in np.random.default_rng(2).normal(size=(4, 2, len(params))):
        expected = (study.slope(params + h * v, u) - study.slope(params - h * v, u)) / (2 * h)
        assert u @ hessian @ v == pytest.approx(expected, rel=1e-6, abs=1e-5)
