"""Pooling and the tests of single tables."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy import optimize, special, stats

from capmark.inference.gof.contingency import fisher_log_pvalue, independence
from capmark.inference.gof.mixture import fit_mixture, mixture_test
from capmark.inference.gof.pooling import pool, pool_delays

repeatable = settings(deadline=None, derandomize=True, database=None)
tables = arrays(
    np.int64, array_shapes(min_dims=2, max_dims=2, min_side=2), elements=st.integers(0, 15)
)


@repeatable
@given(arrays(np.int64, (2, 2), elements=st.integers(0, 60)))
def test_fisher_agrees_with_scipy(table):
    assert np.exp(fisher_log_pvalue(table)) == pytest.approx(stats.fisher_exact(table).pvalue)


def test_a_sparse_table_gets_the_chi2_with_fishers_p():
    table = np.array([[0, 3], [9, 2]])
    result = independence(table)
    assert (result.df, result.method) == (1, "Fisher")
    assert stats.chi2.sf(result.chi2, 1) == pytest.approx(stats.fisher_exact(table).pvalue)
    assert result.signed == pytest.approx(-np.sqrt(result.chi2))


def test_a_p_that_underflows_gives_a_finite_chi2():
    result = independence(np.array([[1000, 0], [0, 10**6]]))
    log_p = special.gammaln([1001, 10**6 + 1]).sum() - special.gammaln(10**6 + 1001)
    assert np.log(2) + stats.norm.logsf(result.signed) == pytest.approx(log_p)


def test_fisher_tends_to_the_binomial_in_a_huge_table():
    table = np.array([[3, 0], [10**14, 9 * 10**14]])
    assert np.exp(fisher_log_pvalue(table)) == pytest.approx(0.1**3)


def test_empty_lines_give_no_degree_of_freedom():
    table = np.array([[10, 0, 20, 7], [0, 0, 0, 0], [30, 0, 9, 8]])
    expected = stats.chi2_contingency([[10, 20, 7], [30, 9, 8]])
    assert independence(table)[:2] == pytest.approx((expected.statistic, expected.dof))
    assert independence(table[:2]).df == 0


def test_an_expected_count_of_exactly_two_is_enough():
    assert independence(np.array([[3, 4], [11, 31]])).method == "Pearson"  # 7 × 14 / 49


@pytest.mark.parametrize(
    ("table", "pooled"),
    [
        ([[9, 5, 2, 1], [9, 5, 2, 0]], [[9, 5, 3], [9, 5, 2]]),
        ([[1, 6, 6, 3, 3], [0, 6, 6, 3, 3]], [[7, 6, 6], [6, 6, 6]]),
        ([[1, 0, 0], [3, 2, 1]], [[1, 0], [3, 3]]),
    ],
)
def test_delays_are_pooled_from_the_ends(table, pooled):
    assert pool_delays(np.array(table)).tolist() == pooled


def test_the_thinnest_line_absorbs_the_next_thinnest():
    table = np.array([[1, 20, 5, 30], [0, 20, 4, 10]])
    assert pool(table).tolist() == [[6, 20, 30], [4, 20, 10]]
    assert pool(table.T).T.tolist() == [[6, 20, 30], [4, 20, 10]]


@repeatable
@given(tables)
def test_pooling_keeps_the_animals_and_ends_dense_or_smallest(table):
    pooled = pool(table)
    assert pooled.sum() == table.sum()
    if pooled.shape != (2, 2) and table.any():
        assert stats.contingency.expected_freq(pooled).min() >= 2 - 1e-9


@repeatable
@given(arrays(np.int64, (6, 9), elements=st.integers(0, 6)))
def test_pooling_never_merges_bases(table):
    pooled = pool(table, bases=3)
    assert min(pooled.shape) >= 4
    assert pooled[-3:].sum(1).tolist() == table[-3:].sum(1).tolist()


def test_exact_mixtures_fit_perfectly():
    bases = np.array([[50, 30, 10, 10], [5, 15, 40, 40]])
    table = np.vstack([np.array([[1, 3], [2, 1]]) @ bases, bases])
    result = mixture_test(table, 2)
    assert result.chi2 == pytest.approx(0, abs=1e-6)
    assert (result.df, result.boundary) == (4, 0)
    assert fit_mixture(table, 2)[1].ravel() == pytest.approx([1 / 4, 3 / 4, 2 / 3, 1 / 3], abs=1e-4)


def test_a_mixture_of_one_base_is_homogeneity():
    table = np.array([[12, 30, 9], [25, 20, 14], [40, 33, 8]])
    expected = stats.chi2_contingency(table)
    assert mixture_test(table, 1)[:2] == pytest.approx((expected.statistic, expected.dof))


def test_a_row_beyond_a_base_is_pooled_with_it():
    table = np.array([[90, 6, 4], [60, 20, 20], [10, 40, 50]])
    result = mixture_test(table, 2)
    assert result.chi2 == pytest.approx(stats.chi2_contingency(table[:2]).statistic, abs=1e-3)
    assert result.boundary == 1


def test_a_mixture_with_no_spare_column_is_untested():
    assert mixture_test(np.array([[9, 1, 0], [5, 5, 0], [1, 9, 0]]), 2).df == 0


@pytest.mark.parametrize("seed", range(4))
def test_no_general_optimiser_finds_a_better_mixture(seed):
    rng = np.random.default_rng(seed)
    table = rng.poisson(rng.gamma(2, 8, (4, 4))) + 1

    def misfit(x):
        gamma = special.softmax(x[:4].reshape(2, 2), axis=1)
        pi = special.softmax(x[4:].reshape(2, 4), axis=1)
        return special.kl_div(table, np.vstack([gamma @ pi, pi]) * table.sum(1)[:, None]).sum()

    best = min(optimize.minimize(misfit, rng.normal(size=12)).fun for _ in range(4))
    assert special.kl_div(table, fit_mixture(table, 2)[0]).sum() == pytest.approx(best, abs=1e-3)
