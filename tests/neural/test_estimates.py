from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gbe_agents import FQE, Bounded, Constant, ModelBased, Retrace, evaluate, rank
from gbe_agents.neural.critic.returns import Carries
from gbe_agents.neural.model.dynamics import Dynamics
from gbe_agents.td.traces.steps import constant_steps
from gbe_gym import Transitions, collect
from gbe_gym.policies import Gaussian
from tests.linear_system import GAINS, POLICIES, exact, system_log
from tests.support import codes, random_env, random_log

METHODS = {"model": ModelBased(updates=300, width=32), "fqe": FQE(updates=400, width=32)}


def assert_near(report, truth, tolerance):
    assert report.value == pytest.approx(truth, rel=tolerance)
    assert report.interval[0] < truth < report.interval[1]


@pytest.mark.parametrize("question", [{"gamma": 0.9}, {"horizon": 30}], ids=["value", "return beyond the log's limit"])
@pytest.mark.parametrize("name", METHODS)
def test_deterministic_policies_on_a_linear_system(name, question):
    data = system_log()
    ranking = rank(data, POLICIES, method=METHODS[name], **question)
    truths = {policy: exact(data, gain, **question) for policy, gain in GAINS.items()}
    assert ranking.order == ["good", "weak"]
    for policy, report in ranking.reports.items():
        assert_near(report, truths[policy], 0.12 if name == "model" else 0.2)
        assert (report.method, report.warnings) == (name, [])
    low, high = ranking.differences["good", "weak"].interval
    assert low < truths["good"] - truths["weak"] < high


@pytest.mark.parametrize(("name", "probabilities"), [("model", False), ("fqe", True), ("fqe", False)])
def test_a_stochastic_policy_over_discrete_actions_with_terminations(name, probabilities):
    env = random_env(1)
    data = collect(env, 6000, seed=0)
    data = replace(data, rewards=data.rewards + 2, behavior_probs=data.behavior_probs if probabilities else None)
    report = evaluate(data, target=env.target, method=METHODS[name])
    assert_near(report, evaluate(data, target=env.target).value, 0.08)
    assert ("no_probabilities" in codes(report, "note")) == (name == "fqe" and not probabilities)


@pytest.mark.parametrize(
    ("name", "pack", "unpack"),
    [
        ("model", lambda x: {"b": x[:, :1], "a": x[:, 1]}, lambda x: np.column_stack([x["b"], x["a"]])),
        ("fqe", lambda x: (x[:, 0], x[:, 1:]), np.column_stack),
    ],
)
def test_dict_and_tuple_observations_under_a_gaussian_policy(name, pack, unpack):
    plain = system_log()
    data = replace(plain, observations=pack(plain.observations), next_observations=pack(plain.next_observations))
    target = Gaussian(lambda x: POLICIES["good"](unpack(x)), 0.01)
    assert_near(evaluate(data, target=target, gamma=0.9, method=METHODS[name]), exact(plain, GAINS["good"], 0.9), 0.12)


def test_features_are_the_way_in_for_images():
    def image(states):
        return np.tile(states[:, None, None, [0, 1, 0]], (1, 36, 36, 1)).astype(np.float32)

    plain = system_log(60)
    data = replace(plain, observations=image(plain.observations), next_observations=image(plain.next_observations))
    settings = {"target": lambda x: POLICIES["good"](x[:, 0, 0, :2]), "gamma": 0.9, "method": METHODS["fqe"]}
    with pytest.raises(ValueError, match="feature function"):
        evaluate(data, **settings)
    assert_near(evaluate(data, features=lambda x: x[:, 0, 0, :2], **settings), exact(plain, GAINS["good"], 0.9), 0.2)


@pytest.mark.parametrize("rule", [Constant(0), Constant(0.8), Retrace(), Bounded(2)], ids=str)
def test_the_critics_targets_equal_the_forward_view_by_a_plain_loop(rule):
    data, deltas = random_log(0), np.random.default_rng(0).normal(size=300)
    rho, carries, trace = data.target_probs / data.behavior_probs, np.zeros(301), 1.0
    for t in range(1, 300):
        ended = data.terminated[t - 1] or data.truncated[t - 1]
        if not ended and data.next_observations[t - 1] == data.observations[t]:
            ratio = min(rho[t], getattr(rule, "cap", np.inf)) * getattr(rule, "lam", 1)
            carries[t] = min(0.9 * ratio, getattr(rule, "bound", np.inf) / trace)
        trace = carries[t] * trace + 1
    expected = np.zeros(301)
    for t in reversed(range(300)):
        expected[t] = deltas[t] + carries[t + 1] * expected[t + 1]
    found = Carries.of(rule, constant_steps(data, np.full(300, 0.9), rho))
    assert_allclose(found.corrections(deltas[None], np.arange(300), np.ones(300, bool))[0], expected[:-1])


def test_a_fall_that_the_log_never_shows_ends_the_rollout(monkeypatch):
    """A position ends the episode beyond 1 either way, but the logger only ever drifts to the right."""
    rng, rows, position = np.random.default_rng(0), [], 0.0
    for _ in range(4000):
        push = rng.uniform(-0.07, 0.17)
        rows.append((position, push, position + push))
        position = 0.0 if position + push > 1 else position + push
    now, pushes, after = np.hsplit(np.array(rows), 3)
    ends = after[:, 0] > 1
    data = Transitions(now, pushes, np.ones(len(now)), after, ends, np.zeros_like(ends), None, None)
    model = ModelBased(updates=2, width=2).fit(data)
    states_coding, actions_coding = model._fitted.encodings.states, model._fitted.encodings.actions

    def true_step(dynamics, states, controls, *_):
        """The rule is under test, and not how a network extrapolates."""
        push = controls[..., :1] * actions_coding.scale[0] + actions_coding.centre[0]
        following = (states + push / states_coding.scale[0]).clamp(dynamics.low, dynamics.high)
        return following, following[..., 0].isnan()

    monkeypatch.setattr(Dynamics, "step", true_step)
    report = evaluate(data, target=lambda x: 0 * x - 0.05, horizon=200, method=model)
    # It falls after 21 steps, which no log shows. So the rollout ends a whole logged range below the logged range.
    assert report.value == np.ceil((np.ptp(after) - after.min()) / 0.05)
    assert evaluate(data, target=lambda x: 0 * x - 0.05, horizon=100, method=model).value == report.value
    assert report.interval[0] < 21 and "outside_data" in codes(report)
    still = evaluate(
        data, target=lambda x: -0.1 * x, horizon=10, method=model
    )  # no rollout falls, but one in many might
    assert still.value == 10 and 9 < still.interval[0] < 9.99


def test_a_coordinate_that_saturates_in_the_log_does_so_in_the_model():
    rng, speeds = np.random.default_rng(0), np.zeros((200, 21))
    pushes = rng.normal(0, 0.2, (200, 20))
    for t in range(20):
        speeds[:, t + 1] = np.minimum(speeds[:, t] + pushes[:, t], 1)
    now, after, limits = speeds[:, :-1].reshape(-1, 1), speeds[:, 1:].reshape(-1, 1), np.arange(4000) % 20 == 19
    data = Transitions(now, pushes.reshape(-1, 1), after[:, 0], after, limits & False, limits, None, None)
    env = ModelBased(updates=100, width=32).fit(data).make_env()
    paths = {}
    for push in (0.4, -0.4):
        env.reset(seed=0)
        paths[push] = [env.step(np.array([push]))[0][0] for _ in range(20)]
    assert max(paths[0.4]) == pytest.approx(1, abs=1e-5)
    assert min(paths[-0.4]) < after.min() - 0.5  # no limit on this side
