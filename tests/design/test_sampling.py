"""Variances and resampling under weights and clusters."""

import numpy as np
from numpy.testing import assert_allclose

from cipy.design.sampling import Sampling
from cipy.numerics.noise import Noise

CLUSTERS = np.array([0, 1, 0, 2, 1, 2])
SCORES = np.array([1.0, 2.0, 3.0, -1.0, 0.5, 4.0])


def test_scores_are_summed_within_clusters():
    sampling = Sampling(np.ones(6), CLUSTERS)
    assert_allclose(sampling.covariance(SCORES[:, None]), 4**2 + 2.5**2 + 3**2)
    variances, counts = sampling.variances(SCORES, np.arange(6), np.arange(6) // 3, 2)
    assert_allclose(variances, [4**2 + 2**2, 3**2 + 0.5**2])
    assert counts.tolist() == [2, 2] and sampling.dof == 2


def test_a_draw_gives_each_cluster_one_factor():
    sampling = Sampling(SCORES**2 / np.mean(SCORES**2), CLUSTERS)
    factors = sampling.resampled(CLUSTERS, "weighted", Noise(0)) / sampling.weights
    assert_allclose(factors, factors[[0, 1, 3]][CLUSTERS])
    assert len(set(factors.round(9))) == 3
