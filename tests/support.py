"""Random logs, and the paper's formulas as plain loops that share no code with the product."""

from dataclasses import fields, replace
from functools import cache

import gymnasium as gym
import numpy as np
from numpy.testing import assert_allclose
from scipy import sparse

from gbe_agents import ABQ, Bounded, Composite, Constant, Custom, Retrace, TreeBackup
from gbe_gym import Transitions, collect
from gbe_gym.data import batches
from gbe_gym.envs import FiniteEnv
from scripts.stock import PROBLEMS

STATES, ACTIONS = 9, 3
FROM_A_SECOND_PASS = {"weighted_per_decision_is", "weighted_doubly_robust", "behavior"}
AUTORESETS = [{"autoreset_mode": mode} for mode in getattr(gym.vector, "AutoresetMode", ())] or [{}]  # 1.0 has one
_rng = np.random.default_rng(0)
PHI = _rng.normal(size=(STATES, 5)) * (_rng.random((STATES, 5)) < 0.6)
BEHAVIOR = _rng.dirichlet(4 * np.ones(ACTIONS), STATES)
TARGET = _rng.dirichlet(np.ones(ACTIONS), STATES)
TARGET[::3] = 0.7, 0.0, 0.3
FEATURES = {"dense": lambda states: PHI[states], "sparse": lambda states: sparse.csr_array(PHI[states])}


def by_state(states):
    return 0.5 + 0.25 * (np.asarray(states) % 3)


RULES = {
    "lambda 0": Constant(0),
    "lambda 0.8": Constant(0.8),
    "lambda by state": Constant(by_state),
    "bound 0": Bounded(0),
    "bound 2": Bounded(2),
    "bound and beta": Bounded(1.5, 0.9),
    "bound by transition": Bounded(lambda s, n: 0.5 + (s + n) % 4, lambda s, n: 1 - 0.1 * (s % 2)),
    "retrace": Retrace(),
    "retrace varied": Retrace(0.9, 1.5, 2.0),
    "tree backup": TreeBackup(0.9),
    "abq": ABQ(2.0),
    "composite": Composite(lambda s: s % 3, [Bounded(2), Retrace(), Constant(by_state)]),
    "custom": Custom(
        lambda y, e: 1 / (1 + 0.1 * y + 0.2 * np.abs(e).sum()), lambda y, step: (y + step.observation) % 4, 1
    ),
}


def random_log(seed, steps=300):
    """Has terminations, time limits, and jumps that no flag marks."""
    rng, rows, state = np.random.default_rng(seed), [], 0
    for _ in range(steps):
        action, following = rng.choice(ACTIONS, p=BEHAVIOR[state]), rng.integers(STATES)
        terminated, truncated, jump = rng.random(3) < 0.05
        probs = BEHAVIOR[state, action], TARGET[state, action]
        rows.append((state, action, rng.normal(), following, terminated, truncated, *probs))
        state = rng.integers(STATES) if terminated or truncated or jump else following
    return Transitions(*map(np.array, zip(*rows, strict=True)))


def random_env(seed, states=6, n_features=3, gamma=0.85):
    rng = np.random.default_rng(seed)
    return FiniteEnv(
        rng.dirichlet(0.5 * np.ones(states), (states, 2)),
        rng.normal(size=(states, 2)),
        behavior=rng.dirichlet([8, 8], states),
        target=rng.dirichlet([2, 2], states),
        terminates=rng.random((states, 2, states)) < 0.1,
        gamma=gamma,
        features=rng.normal(size=(states, n_features)),
    )


@cache
def stock_log(name, steps=None, seed=0):
    return PROBLEMS[name]().collect(seed, steps)


def quick_lake():
    """FrozenLake as a `FiniteEnv`, whose steps are compiled."""
    stock, moves = PROBLEMS["FrozenLake"](), np.zeros((16, 4, 16))
    for state, choices in gym.make(stock.env_id).unwrapped.P.items():
        for action, outcomes in choices.items():
            for probability, following, *_ in outcomes:
                moves[state, action, following] += probability
    goal, ends = (np.broadcast_to(np.isin(range(16), states), moves.shape) for states in (15, [5, 7, 11, 12, 15]))
    settings = {"target": stock.target, "behavior": stock.behavior, "start": np.eye(16)[0], "gamma": 0.99}
    return gym.wrappers.TimeLimit(FiniteEnv(moves, goal, terminates=ends, **settings), 100)


def wide_log(name, steps):
    """A stock problem's log, from ten environments at once, which is several times as quick."""
    stock = PROBLEMS[name]()
    envs = gym.make_vec(stock.env_id, 10, vectorization_mode="sync")
    return collect(envs, steps, target=stock.target, behavior=stock.behavior, seed=0)


@cache
def own_log(env_id, steps, seed=0):
    return collect(gym.make(env_id), steps, seed=seed)


def in_pieces(agent, data, edges):
    for first, stop in zip([0, *sorted(edges)], [*sorted(edges), len(data)], strict=True):
        agent.update(data[first:stop])
    return agent


def changed(data, field, row, value):
    column = np.array(getattr(data, field), dtype=type(value))
    column[row] = value
    return replace(data, **{field: column})


def codes(report, severity="warning"):
    return [finding.code for finding in report.findings if finding.severity == severity]


def assert_same_data(one, other):
    for field in (field.name for field in fields(one)):
        left, right = getattr(one, field), getattr(other, field)
        assert (left is None) == (right is None), field
        if left is not None:
            assert batches.layout(left) == batches.layout(right), field
            np.testing.assert_array_equal(batches.flatten(left), batches.flatten(right), field)


def assert_same_report(one, other):
    assert_allclose([one.value, *one.interval, one.bound or 0], [other.value, *other.interval, other.bound or 0], 1e-6)
    shared = one.baselines.keys() & other.baselines.keys()
    assert one.baselines.keys() ^ other.baselines.keys() <= FROM_A_SECOND_PASS  # which an agent cannot make
    assert_allclose([one.baselines[name] for name in shared], [other.baselines[name] for name in shared], 1e-6)
    assert (one.steps, one.episodes, len(one.warnings)) == (other.steps, other.episodes, len(other.warnings))


def _lambda(rule, state, following, discount, rho, pi, trace, memory):
    def value(setting):
        return setting(np.array([state]), np.array([following]))[0] if callable(setting) else setting

    norm = np.linalg.norm(trace)
    if isinstance(rule, Constant):
        return rule.lam(following) if callable(rule.lam) else rule.lam
    if isinstance(rule, Custom):
        return rule.lam(memory, trace)
    if isinstance(rule, Bounded):  # eq-ex1
        size = discount * rho * norm
        return value(rule.beta) * (1 if size <= value(rule.bound) else value(rule.bound) / size)
    if rho == 0:
        return 0
    if isinstance(rule, Retrace):  # eq-var-retrace1
        tilde = min(rule.cap, rho) / rho
        size = tilde * discount * rho * norm
        return rule.beta * tilde * (1 if size <= rule.bound else rule.bound / size)
    return (rule.lam * pi if isinstance(rule, TreeBackup) else min(rule.psi * pi, rho, 1)) / rho


def plain_steps(data, rule, gamma, interest=lambda s: 1.0, of_actions=False):
    """For each row: the traces by set, the carries into it, phi, the next phi, rho, g and the reward."""
    parts = rule.rules if isinstance(rule, Composite) else [rule]
    traces, memories = np.zeros((len(parts), PHI.shape[1] * (ACTIONS if of_actions else 1))), [None] * len(parts)
    rhos, states = data.target_probs / data.behavior_probs, data.observations
    discounts = [
        (gamma(s) if callable(gamma) else gamma) * (not end)
        for s, end in zip(data.next_observations, data.terminated, strict=True)
    ]
    for t, state in enumerate(states):
        following = data.next_observations[t]
        phi, after = PHI[state], PHI[following]
        if of_actions:
            phi, after = np.kron(phi, np.eye(ACTIONS)[data.actions[t]]), np.kron(after, TARGET[following])
        cut = t == 0 or data.terminated[t - 1] or data.truncated[t - 1] or data.next_observations[t - 1] != state
        acting, carries = t if of_actions else t - 1, np.zeros(len(parts))
        for i, part in enumerate(parts):
            if isinstance(part, Custom):
                step = type("Step", (), {"observation": state})
                memories[i] = part.initial if cut else part.memory(memories[i], step)
            if not cut:
                numbers = discounts[t - 1], rhos[acting], data.target_probs[acting]
                carries[i] = (
                    _lambda(part, states[t - 1], state, *numbers, traces[i], memories[i]) * numbers[0] * numbers[1]
                )
        traces = carries[:, None] * traces
        traces[rule.partition(state) if isinstance(rule, Composite) else 0] += interest(state) * phi
        yield traces, carries, phi, after, 1.0 if of_actions else rhos[t], discounts[t], data.rewards[t]


def plain_lstd(data, rule, gamma, clip=np.inf, ridge=0.0, **more):
    matrix = vector = 0
    for traces, _, phi, after, rho, discount, reward in plain_steps(data, rule, gamma, **more):
        trace = np.clip(traces.sum(axis=0), -clip, clip)
        matrix = matrix + rho * np.outer(trace, phi - discount * after)
        vector = vector + rho * reward * trace
    return np.linalg.lstsq(matrix + ridge * np.eye(len(vector)), vector, rcond=1e-10)[0]


def plain_gradient(name, data, rule, gamma, alpha, eta, radius=np.inf, interest=lambda s: 1.0, of_actions=False):
    """The weights after each step. The last row must end its episode, so that no carry follows it."""
    steps = list(plain_steps(data, rule, gamma, interest, of_actions))
    theta, x, history = np.zeros(len(steps[0][2])), np.zeros(len(steps[0][2])), []
    for t, (traces, _, phi, after, rho, discount, reward) in enumerate(steps):
        trace, delta = traces.sum(axis=0), rho * (reward + discount * after @ theta - phi @ theta)
        carries, next_phi = steps[t + 1][1:3] if t + 1 < len(steps) else (np.zeros(len(traces)), phi)
        if name == "GTDa":
            change = rho * (phi - discount * after) * (trace @ x)
        else:
            correction = discount * rho * after * (trace @ x) - next_phi * (carries @ traces @ x)
            change = trace * delta - correction * (name != "TD")
        x = x + eta * (trace * delta - interest(data.observations[t]) * phi * (phi @ x) - x * (name == "TDRC"))
        theta = theta + alpha(t + 1) * change
        theta = theta * min(1, radius / max(np.linalg.norm(theta), 1e-300))
        history.append(theta)
    return np.array(history)
