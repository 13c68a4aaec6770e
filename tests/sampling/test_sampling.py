import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy.sparse import csr_array
from scipy.special import gammaln
from scipy.stats import binom, hypergeom

from jaxrb.device.random_bits import Key, unpack_bits
from jaxrb.model.transitions import DenseTransitions
from jaxrb.model.views import transitions
from jaxrb.policies.core.coins import Coins, build_coins
from jaxrb.sampling.alias import pack
from jaxrb.sampling.by_arm import build_by_arm
from jaxrb.sampling.chains import _with_shared_tables, build_chains, reweighted
from jaxrb.sampling.move import move, move_sparse_groups
from jaxrb.sampling.rejection import Rejection, _log_factorials
from jaxrb.sampling.shared_tables import round_down
from jaxrb.sampling.tables import CAPACITY, Tables, build_tables
from tests.helpers import assert_fits, instance

DRAWS = 100_000
KEY = Key(np.full(DRAWS, 7, np.uint32), np.arange(DRAWS, dtype=np.uint32))
draw = jax.jit(lambda sampler, trials: sampler.draw(jnp.int32(0), trials, KEY, jnp.int32(3)))
moved = jax.jit(move, static_argnums=3)
sampled = jax.jit(jax.vmap(Coins.sample, (None, None, None, 0)))


@pytest.fixture(autouse=True)
def _in_64_bits():
    with jax.enable_x64(True):
        yield


def mass_of(table):
    """The exact distribution, in units of 2**-32, that packed rows give."""
    width = table.shape[1]
    keep, alias = table.astype(np.int64) // width, table % width
    return keep + np.stack(
        [np.bincount(to, 2**32 // width - kept, width) for to, kept in zip(alias, keep, strict=True)]
    )


@pytest.mark.parametrize(
    ("counter", "key", "expected"),
    [  # Random123's known-answer vectors for Threefry-2x32-20
        ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
        ((0xFFFFFFFF, 0xFFFFFFFF), (0xFFFFFFFF, 0xFFFFFFFF), (0x1CB996FC, 0xBB002BE7)),
        ((0x243F6A88, 0x85A308D3), (0x13198A2E, 0x03707344), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_threefry_known_answers(counter, key, expected):
    assert tuple(map(int, Key(*jnp.array(key, jnp.uint32)).bits(*counter))) == expected


def test_splitmix_known_answers():
    words = Key(jnp.uint32(0), jnp.uint32(1234567)).stream(jnp.arange(3))
    assert words.tolist() == [6457827717110365317, 3203168211198807973, 9817491932198370423]


def test_words_keep_every_bit_inside_a_complex_number():
    """One word in 256 is a NaN when it is read as a float, and as many are denormal."""
    packed = jax.jit(lambda key: key.packed_bits(5))(KEY)
    np.testing.assert_array_equal(jax.jit(unpack_bits)(packed), KEY.bits(5))


@given(st.integers(0, 10**7), st.integers(0, 40), st.floats(-30, 30))
def test_the_rejection_samplers_logarithms_are_scipys(many, few, log_factor):
    j, k = np.array([[many + few, many], [0, few]], float)
    found = np.diff(_log_factorials(jnp.asarray(j), jnp.asarray(k), jnp.exp(jnp.array([0, log_factor]))))
    expected = np.diff(gammaln(j + 1) + gammaln(k + 1)) + log_factor
    assert found == pytest.approx(expected, abs=1e-10 + 2e-14 * many)


@pytest.mark.parametrize("wanted", [0, 1, 64, 65, 700, 999])
def test_a_sample_without_replacement_is_hypergeometric(wanted):
    pool, keys = np.array([300, 0, 5, 695], np.int32), jax.tree.map(lambda words: words[:20_000], KEY)
    chosen = np.asarray(sampled(build_coins(np.zeros(0), 1000), pool, np.int32(wanted), keys))
    assert (chosen.sum(1) == wanted).all()
    for cell, size in enumerate(pool):
        assert_fits(chosen[:, cell], hypergeom.pmf(np.arange(size + 1), 1000, size, wanted))


@given(st.integers(1, 8), st.integers(0, 10**6), st.sampled_from([0.02, 1, 1e9]))
def test_alias_rows_hold_their_distribution_to_32_bits(bits, seed, concentration):
    weights = np.random.default_rng(seed).dirichlet(np.full(2**bits, concentration), 5)
    assert np.abs(mass_of(pack(weights)) - weights * 2**32).max() <= 2**bits


@given(st.integers(1, 20_000), st.floats(-12, np.log10(0.5)), st.booleans())
def test_every_table_row_is_scipys_pmf(reach, log_p, is_likely):
    p = 1 - 10 ** (log_p / 3) if is_likely else 10**log_p
    entries, ((split, *layout),) = build_tables(np.array([p]), np.array([reach]))
    for step, top, (offset, bits, slope, setback) in (
        (1, min(reach, 2**split - 1), layout[:4]),
        (2**split, reach >> split, layout[4:]),
    ):
        digits = np.arange(top + 1)[:, None]
        values = np.maximum((digits * slope >> 10) - setback, 0) + np.arange(2**bits)
        pmf = binom.pmf(values, digits * step, p)
        assert (1 - pmf.sum(1)).max() < 2**-33
        assert np.abs(mass_of(entries[offset:][: pmf.size].reshape(pmf.shape)) - pmf * 2**32).max() <= 2**bits


@pytest.mark.parametrize("trials", [0, 1, 7, 21, 1000, 99_999])
@pytest.mark.parametrize("p", [1e-6, 0.003, 0.1, 0.5])
def test_tables_pass_chi_square(trials, p):
    tables = build_tables(np.array([p]), np.array([max(trials, 30)]), CAPACITY)
    assert_fits(draw(tables, np.full(DRAWS, trials, np.int32)), binom.pmf(np.arange(trials + 1), trials, p))


@pytest.mark.parametrize("trials", [0, 1, 7, 21, 1000, 10**7])
@pytest.mark.parametrize("p", [0, 1e-6, 0.0099, 0.011, 0.5, 0.9, 1 - 1e-6, 1])
def test_rejection_passes_chi_square(trials, p):
    drawn = np.asarray(draw(Rejection(np.full((1, 1), float(p))), np.full(DRAWS, trials, np.int32)))
    low, high = int(binom.ppf(1e-14, trials, p)), int(binom.isf(1e-14, trials, p))
    assert_fits(drawn - low, binom.pmf(np.arange(low, high + 1), trials, p))


KERNEL = np.array(
    [[[0.999, 0.001, 0], [0, 0, 1], [0.2, 0.3, 0.5]], [[1e-5, 0.5, 0.49999], [0.5, 0, 0.5], [0, 0.9, 0.1]]]
)
SEEDS = 20_000


def of_types(*kernels):
    """The stored form of a kernel [A, S, S] for each type."""
    return DenseTransitions(np.stack(kernels).swapaxes(1, 2))


@functools.cache
def chains_of(kind):
    if kind == "by arm":
        return build_by_arm(of_types(KERNEL), 60)
    if kind == "shared":  # so coarse a grid leaves a tenth of the arms over, and so few need many rounds
        first_cell = np.zeros(6, np.int64)
        return _with_shared_tables(of_types(KERNEL), first_cell, np.full(6, 600.0), 3, CAPACITY, False)
    usual, capacity = {"tables": (3000, CAPACITY), "rounds": (100, CAPACITY), "fallback": (3000, 50)}[kind]
    chains = build_chains(of_types(KERNEL), np.full(3, usual), 3000, capacity)
    assert isinstance(chains.sampler, Rejection if kind == "fallback" else Tables)
    return chains


def in_one_row(row, arms):
    rows = np.zeros((2, 6, SEEDS), np.int32)
    rows[:, row] = arms
    return rows.reshape(2, 2, 3, SEEDS), jax.tree.map(lambda words: words[:SEEDS], KEY)


@pytest.mark.parametrize(
    ("kind", "arms"),
    [
        *itertools.product(["tables", "rounds", "shared", "fallback"], [3, 2500]),
        ("by arm", 3),
        ("by arm", 30),
    ],
)
def test_each_target_of_a_move_is_binomial_and_groups_are_independent(kind, arms):
    for row, chances in enumerate(KERNEL.reshape(6, 3)):
        after = np.asarray(moved(chains_of(kind), *in_one_row(row, arms), 1024))
        assert (after.sum(1) == arms).all()
        for target, chance in enumerate(chances):
            assert_fits(after[0, target], binom.pmf(np.arange(arms + 1), arms, chance))
            assert_fits(after[:, target].sum(0), binom.pmf(np.arange(2 * arms + 1), 2 * arms, chance))


@given(st.integers(1, 40), st.integers(0, 10**6), st.sampled_from([0.02, 1, 1e9]), st.floats(1e-4, 0.25))
def test_rounded_chances_and_what_they_lose_add_up_to_the_kernel(size, seed, concentration, spacing):
    rows = csr_array(
        np.vstack([np.random.default_rng(seed).dirichlet(np.full(size, concentration), 3), np.eye(size)])
    )
    chances, lost = round_down(rows, spacing)
    for own in map(slice, rows.indptr[:-1], rows.indptr[1:]):
        left = np.cumprod(np.append(1, 1 - chances[own]))
        assert lost[own].min() >= 0 and left[-1] <= 1.26 * spacing
        total = chances[own] * left[:-1] + left[-1] * lost[own] / lost[own].sum()
        np.testing.assert_allclose(total, rows.data[own], atol=1e-11)


@pytest.mark.slow
def test_a_large_kernel_with_types_shares_its_tables_and_moves_exactly():
    kernels = np.random.default_rng(0).dirichlet(np.full(40, 0.5), (2, 2, 40))
    chains = build_chains(of_types(*kernels), np.full(80, 1500.0), 120_000)
    assert chains.remainder is not None
    rows = np.zeros((1, 2, 80, 4000), np.int32)
    rows[0, 1, 47], rows[0, 0, 3] = 1500, 4000
    after = np.asarray(moved(chains, rows, jax.tree.map(lambda words: words[:4000], KEY), 1))[0]
    for arrivals, arms, chances in (
        (after[:40], 4000, kernels[0, 0, 3]),
        (after[40:], 1500, kernels[1, 1, 7]),
    ):
        assert (arrivals.sum(0) == arms).all()
        assert_fits(np.repeat(np.arange(40), arrivals.sum(1)), chances)
        for targets in (np.s_[:1], np.s_[39:], np.s_[5:25]):
            assert_fits(
                arrivals[targets].sum(0), binom.pmf(np.arange(arms + 1), arms, chances[targets].sum())
            )


def test_a_row_with_one_target_moves_once_however_many_rounds_the_others_take():
    rows = np.zeros((1, 2, 3, 4), np.int32)
    rows[0, 0, 1], rows[0, 0, 2] = 7, 2500
    key = jax.tree.map(lambda words: words[:4], KEY)
    together = moved(chains_of("rounds"), rows, key, 2**22)
    np.testing.assert_array_equal(together, moved(chains_of("rounds"), rows, key, 1))
    assert (together.sum(1) == 2507).all()


@pytest.mark.parametrize("kind", ["tables", "by arm"])
def test_sparse_groups_move_apart_from_each_other_and_from_the_first(kind):
    (rows, key), transition_tables = in_one_row(2, 20), chains_of(kind)
    rows[..., ::3] = 0
    later = np.asarray(jax.jit(move_sparse_groups, static_argnums=3)(transition_tables, rows, key, 1))
    first = np.asarray(moved(transition_tables, rows, key, 1024))[0]
    np.testing.assert_array_equal(later.sum(1), rows.sum((1, 2)))
    arrivals = np.delete(first + later.sum(0), np.s_[::3], 1)
    assert_fits(arrivals[0], binom.pmf(np.arange(61), 60, 0.2))


@pytest.mark.slow
def test_sparse_groups_move_by_their_own_seeds_kernel():
    weights = np.array([[30, 1, 0.5], [1, 1, 9]])
    chains = reweighted(chains_of("fallback"), jnp.asarray(KERNEL), weights[np.arange(SEEDS) % 2].T)
    rows, key = in_one_row(2, 20)
    rows[0, ..., ::3] = 0
    later = np.asarray(jax.jit(move_sparse_groups, static_argnums=3)(chains, rows, key, 1))
    for parity, chances in enumerate(KERNEL[0, 2] * weights):
        assert_fits(later[1, 0, parity::2], binom.pmf(np.arange(21), 20, chances[0] / chances.sum()))


def test_arms_that_move_one_by_one_keep_their_type_in_benches_of_any_width():
    transition_tables, (_, key) = (
        build_by_arm(of_types(KERNEL, KERNEL[::-1]), 60),
        in_one_row(0, 0),
    )
    rows = np.zeros((1, 2, 6, SEEDS), np.int32)
    rows[0, 0, 2], rows[0, 1, 5] = 25, 35
    after = np.asarray(moved(transition_tables, rows, key, 1))[0]
    np.testing.assert_array_equal(after, moved(transition_tables, rows, key, 2**22)[0])
    assert (after[:3].sum(0) == 25).all()
    assert_fits(after[4], binom.pmf(np.arange(36), 35, 0.3))


def test_a_reweighted_move_follows_the_tilted_kernel():
    weight = np.array([30, 1, 0.5])
    chains = reweighted(chains_of("fallback"), jnp.asarray(KERNEL), weight[:, None])
    for row, chances in enumerate(KERNEL.reshape(6, 3) * weight):
        after = np.asarray(moved(chains, *in_one_row(row, 200), 1024))
        for target, chance in enumerate(chances / chances.sum()):
            assert_fits(after[0, target], binom.pmf(np.arange(201), 200, chance))


@pytest.mark.slow
@pytest.mark.parametrize("usual", [np.full(8, 30.0), None], ids=["tables", "fallback"])
def test_a_seeds_move_depends_on_neither_its_chunk_nor_the_devices_width(usual):
    bandit, rng = instance("conveyor-8"), np.random.default_rng(0)
    chains = build_chains(transitions(bandit), usual, 1000)
    rows = (rng.integers(200, size=(3, 16, 64)) * (rng.random((3, 16, 64)) < 0.1)).astype(np.int32)
    rows = rows.reshape(3, 2, 8, 64)
    together = moved(chains, rows, jax.tree.map(lambda words: words[:64], KEY), 2**22)
    apart = moved(chains, rows[..., 5:7], jax.tree.map(lambda words: words[5:7], KEY), 1)
    np.testing.assert_array_equal(together[..., 5:7], apart)
