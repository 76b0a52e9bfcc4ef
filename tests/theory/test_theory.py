import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from gbe_agents import ABQ, Bounded, Composite, Constant, Custom, GBEAgent, Retrace, TreeBackup
from gbe_agents.theory import Problem
from scripts.stock import PROBLEMS
from tests.support import by_state, random_env

EXACT = [
    Constant(0),
    Constant(by_state),
    Retrace(0.9, 1.2),
    TreeBackup(),
    ABQ(1.5),
    Composite(lambda s: s % 2, [Constant(1), Bounded(0)]),
]


@pytest.mark.parametrize(
    ("rule", "distance", "error"),
    [
        (Constant(0), 0.5030, 0.6188),
        (Constant(0.5), 0.3823, 0.5428),
        (Constant(0.9), 0.0877, 0.4245),
        (Constant(0.96), 0.0353, 0.4182),
        (Constant(1), 0, 0.4170),
        (Retrace(), 0.3650, 0.5328),
    ],
)
def test_toy_chain_figures(rule, distance, error):
    """From a prototype written apart from this code. The paper's sampled figures for Retrace are 0.37 and 0.54."""
    toy = Problem(gym.make("GBEToy-v0"))
    limit, theta = toy.operator(Constant(1)).lstd_limit(), toy.operator(rule).lstd_limit()
    assert_allclose(limit, 1.013226 * np.array([0, 1, -1, -1, 1]), atol=1e-6)
    assert np.linalg.norm(theta - limit) / np.linalg.norm(limit) == pytest.approx(distance, abs=1e-4)
    assert toy.error(theta) / toy.error(np.zeros(5)) == pytest.approx(error, abs=1e-4)


def test_two_state_figures_of_appendix_b():
    rule = Constant(lambda states: states)
    operator = Problem(gym.make("GBETwoState-v0")).operator(rule)
    assert_allclose(operator.matrix, [[0.95**2, 0], [0.95, 0]])
    assert_allclose(operator.td_matrix(), [[0.48625, -0.17125], [0.77875, -0.07375]])
    assert np.linalg.norm(operator.projection() @ operator.matrix, 2) == pytest.approx(1.3103, abs=1e-4)
    single = Problem(gym.make("GBETwoState-v0", n_features=1)).operator(rule)
    assert np.abs(np.linalg.eigvals(single.projection() @ single.matrix)).max() == pytest.approx(1.09725)
    assert not operator.td_is_stable()
    assert Problem(gym.make("GBETwoState-v0")).operator(Constant(0.5)).td_is_stable()


def test_baird_figures():
    """Sutton and Barto (2018), figure 11.5, starts from these two errors."""
    baird, theta = Problem(gym.make("GBEBaird-v0")), [1, 1, 1, 1, 1, 1, 10, 1]
    assert baird.error(theta) == pytest.approx(5.3184, abs=1e-4)
    assert baird.operator(Constant(0)).projected_error(theta) == pytest.approx(8.2214, abs=1e-4)
    assert [baird.operator(Constant(lam)).td_is_stable() for lam in (0, 1)] == [False, True]


def test_collision_figures():
    collision = Problem(gym.make("GBECollision-v0"))
    assert_allclose(collision.true_values, 0.9 ** np.arange(7, -1, -1))
    assert_allclose(collision.distribution, np.array([2, 4, 6, 8, 8, 4, 2, 1]) / 35)
    assert collision.error(np.zeros(6)) == pytest.approx(0.6891, abs=1e-4)


@pytest.mark.parametrize("name", ["FrozenLake", "Taxi"])
def test_toy_text_environments(name):
    stock = PROBLEMS[name]()
    env = gym.make(stock.env_id)
    problem = Problem(env, target=stock.target, behavior=stock.behavior, gamma=0.99)
    assert env.unwrapped.initial_state_distrib @ problem.true_values == pytest.approx(stock.true_value())
    operator = problem.operator(Retrace())
    assert problem.error(operator.lstd_limit()) < 1e-6  # one-hot features are exact
    assert operator.kappa() < 1e-5


@given(st.integers(0, 10**6), st.sampled_from(EXACT))
def test_the_true_values_are_the_fixed_point_and_kappa_bounds_the_bias(seed, rule):
    problem = Problem(random_env(seed, gamma=by_state(np.arange(6)) * 0.95))
    operator, truth, phi = problem.operator(rule), problem.true_values, problem.features
    assert operator.exact
    assert_allclose(operator(truth), truth, atol=1e-9)
    solution = phi @ operator.lstd_limit()
    assert_allclose(operator.oblique_projection() @ truth, solution, atol=1e-7)
    xi = np.random.default_rng(seed).dirichlet(5 * np.ones(6))
    best, kappa = operator.projection(xi) @ truth, operator.kappa(xi)
    assert xi @ (solution - best) ** 2 <= kappa**2 * (xi @ (truth - best) ** 2) + 1e-12
    psi = (np.eye(6) - operator.matrix).T * problem.distribution @ phi  # the paper's formula for F
    f = np.linalg.inv(psi.T @ phi) @ (psi.T / xi @ psi) @ np.linalg.inv(phi.T @ psi) @ (phi.T * xi @ phi)
    assert kappa**2 == pytest.approx(np.abs(np.linalg.eigvals(f)).max() - 1, rel=1e-6, abs=1e-9)


def test_simulation_agrees_with_the_exact_operator():
    problem = Problem(random_env(1))
    simulated = problem.operator(Custom(lambda step, trace: by_state(step.observation)), rollouts=600)
    assert not simulated.exact
    assert_allclose(simulated.matrix, problem.operator(Constant(by_state)).matrix, atol=0.04)
    assert_allclose(simulated.rewards, problem.operator(Constant(by_state)).rewards, atol=0.05)


@pytest.mark.parametrize(
    ("make", "rule"),
    [
        (lambda: gym.make("GBEToy-v0"), Bounded(5)),
        (lambda: gym.make("GBEToy-v0"), Composite(lambda s: s % 2, [Bounded(3), Retrace()])),
        (lambda: random_env(4), Bounded(1)),
    ],
)
def test_lstd_converges_to_the_limit_of_the_simulated_operator(make, rule):
    """The paper's theorem 3.2 and its corollary, within four standard errors of the two estimates."""
    problem = Problem(make())
    operators = [problem.operator(rule, rollouts=400, seed=seed) for seed in range(8)]
    limits = np.array([operator.lstd_limit() for operator in operators])
    runs = np.array([GBEAgent(make(), trace=rule, seed=seed).learn(300_000).theta for seed in range(8)])
    noise = np.sqrt((limits.var(axis=0, ddof=1) + runs.var(axis=0, ddof=1)).sum() / 8)
    assert np.linalg.norm(limits.mean(axis=0) - runs.mean(axis=0)) < 4 * noise
    for other in (Constant(0), Constant(1)):  # and the test can tell the rules apart
        assert np.linalg.norm(problem.operator(other).lstd_limit() - runs.mean(axis=0)) > 4 * noise
    assert all(op.matrix.min() >= 0 and op.matrix.sum(axis=1).max() < 1 for op in operators)


def test_what_has_no_theory_is_refused():
    with pytest.raises(ValueError, match="finite problem"):
        Problem(gym.make("CartPole-v1"))
    with pytest.raises(ValueError, match="does not exist"):
        Problem(gym.make("GBEToy-v0"), gamma=1)
    with pytest.raises(ValueError, match="never takes action 1"):
        Problem(gym.make("GBECollision-v0"), target=np.full((8, 2), 0.5)).operator(Constant(0))
