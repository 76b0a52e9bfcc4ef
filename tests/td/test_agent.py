import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import TransformObservation, TransformReward
from numpy.testing import assert_allclose
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from gbe_agents import TDRC, BaseCallback, Bounded, Constant, GBEAgent, TensorBoardCallback, eligibility_traces
from gbe_agents.theory import Problem
from gbe_gym import collect
from gbe_gym.envs.toy import ToyEnv
from gbe_gym.features import OneHot
from tests.support import AUTORESETS, own_log

UNIFORM = np.full((21, 2), 0.5)


def toy(**more):
    return gym.make("GBEToy-v0", **more)


class Doubled(gym.Wrapper):
    def step(self, action):
        observation, reward, *rest = super().step(action)
        return observation, 2 * reward, *rest


class DoubledToy(ToyEnv):
    def step(self, action):
        observation, reward, *rest = super().step(action)
        return observation, 2 * reward, *rest


class Reversed(gym.Wrapper):
    def step(self, action):
        return super().step(1 - action)


def test_learning_in_parts_equals_learning_from_collected_data():
    agent = GBEAgent(toy(max_episode_steps=70), seed=3).learn(1).learn(5000).learn(2999)
    assert_allclose(agent.theta, GBEAgent(toy()).update(collect(toy(max_episode_steps=70), 8000, seed=3)).theta)


@pytest.mark.parametrize("make", [lambda: Doubled(toy()), lambda: TransformReward(toy(), lambda r: 2 * r), DoubledToy])
def test_a_users_code_is_never_bypassed(make):
    agent = GBEAgent(make(), trace=Bounded(5), seed=0).learn(2000)
    assert_allclose(agent.theta, 2 * GBEAgent(toy(), trace=Bounded(5), seed=0).learn(2000).theta)
    assert agent.report().error is None


def test_true_values_hold_only_for_the_environments_own_problem():
    def error(env=None, **more):
        return GBEAgent(env or toy(), seed=0, **more).learn(500).report().error

    assert error(gamma=0.5) is None
    assert error(target=UNIFORM) is None
    assert error(gamma=0.9, target=toy().unwrapped.target) == error() == pytest.approx(error(gym.Wrapper(toy())))
    assert GBEAgent(toy()).update(collect(toy(), 500, target=UNIFORM)).report().true_value is None


def test_the_error_is_weighted_by_the_behavior():
    agent, problem = GBEAgent(toy(), seed=0).learn(50_000), Problem(toy())
    assert agent.report().error == pytest.approx(problem.error(agent.theta))
    given = GBEAgent(features=toy().unwrapped.features, true_values=lambda s: problem.true_values[s])
    assert given.update(own_log("GBEToy-v0", 50_000)).report().error == pytest.approx(agent.report().error, rel=0.05)


def test_policies_and_features_are_not_taken_through_a_wrapper_that_changes_their_meaning():
    with pytest.raises(ValueError, match="wrapper changes"):
        GBEAgent(TransformObservation(toy(), lambda s: 20 - s, None)).learn(10)
    with pytest.raises(ValueError, match="wrapper changes"):
        GBEAgent(Reversed(toy())).learn(10)
    own = GBEAgent(Reversed(toy()), target=UNIFORM, behavior=UNIFORM, features=OneHot(21), seed=0)
    assert own.learn(500).report().error is None


@pytest.mark.parametrize("mode", AUTORESETS)
@pytest.mark.parametrize("env_id", ["GBECollision-v0", "GBEToy-v0"])
def test_each_of_a_vector_environments_members_has_its_own_trace(env_id, mode):
    def make():
        return gym.make_vec(env_id, 3, "sync", mode, max_episode_steps=40)

    agent = GBEAgent(make(), trace=Bounded(9), seed=0).learn(100).learn(1).learn(900)
    assert agent.num_timesteps == 1001
    assert_allclose(
        agent.theta, GBEAgent(make(), trace=Bounded(9)).update(collect(make(), 1001, seed=0)).theta, atol=1e-9
    )
    assert agent.report().error is not None


def test_callbacks_are_called_on_time_and_can_stop_learning():
    class Stopper(BaseCallback):
        def _on_training_start(self):
            self.seen = []

        def _on_step(self):
            self.seen.append(self.num_timesteps)
            return self.n_calls < 3

        def _on_training_end(self):
            self.seen.append("end")

    stopper, steps = Stopper(freq=700), []
    agent = GBEAgent(toy(), seed=0).learn(10_000, [stopper, lambda a: steps.append(a.num_timesteps)], progress_bar=True)
    assert (stopper.seen, steps, agent.num_timesteps) == ([700, 1400, 2100, "end"], [1000, 2000], 2100)


def events(folder):
    return EventAccumulator(str(folder), size_guidance={"images": 0}).Reload()


@pytest.mark.parametrize(
    ("env_id", "method"), [("GBEToy-v0", None), ("GBEMountainCar-v0", None), ("GBEToy-v0", TDRC())]
)
def test_tensorboard_gets_the_reports_figures(env_id, method, tmp_path):
    agent = GBEAgent(gym.make(env_id), method=method, seed=0, tensorboard_log=tmp_path).learn(6000)
    log, report = events(tmp_path), agent.report()
    expected = {"error/value": report.error, "estimate/value": report.value, "trace/bound": report.bound}
    expected |= dict(zip(["estimate/low", "estimate/high"], report.interval or [], strict=False))
    assert {tag: log.Scalars(tag)[-1].value for tag in expected} == pytest.approx(expected, rel=1e-5)
    assert [event.step for event in log.Scalars("trace/norm")] == list(range(1000, 6001, 1000))
    assert log.Images("estimate/value_function")[-1].encoded_image_string.startswith(b"\x89PNG")
    assert_allclose(agent.theta, GBEAgent(gym.make(env_id), method=method, seed=0).learn(6000).theta, atol=1e-6)


def test_trace_statistics_equal_those_of_the_traces(tmp_path):
    data, features = own_log("GBEToy-v0", 2000), toy().unwrapped.features
    GBEAgent(toy(), method=TDRC(step_size=1e-3), trace=Bounded(3), tensorboard_log=tmp_path).update(data)
    norms = np.linalg.norm(eligibility_traces(data, Bounded(3), features, None), axis=1)
    lambdas = np.minimum(1, 3 / (0.9 * data.target_probs / data.behavior_probs * norms))
    logged = [events(tmp_path).Scalars(f"trace/{tag}")[0].value for tag in ("norm", "lambda", "bound_rate")]
    assert_allclose(logged, [norms.mean(), lambdas.mean(), (lambdas < 1).mean()], atol=1e-3)


def test_a_second_run_gets_its_own_folder(tmp_path):
    for lam in (0.25, 0.5):
        GBEAgent(toy(), trace=Constant(lam)).learn(100, TensorBoardCallback(tmp_path))
    assert [events(tmp_path / run).Scalars("trace/lambda")[0].value for run in (".", "run_2")] == [0.25, 0.5]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: GBEAgent().learn(5), "needs an environment"),
        (lambda: GBEAgent(toy()).theta, "no transitions yet"),
        (lambda: GBEAgent(toy(), gamma=1.5), "gamma must be"),
        (lambda: GBEAgent(toy(), trace=50), "trace must be"),
        (lambda: GBEAgent(toy(), target=UNIFORM * 0.9), "row 0: the sum of target's probabilities is 0.9"),
        (lambda: GBEAgent(toy(), target=UNIFORM[:5]).learn(5), "5 rows, but there are 21 states"),
        (lambda: GBEAgent(toy()).learn(-1), "steps must be"),
        (lambda: GBEAgent(toy()).learn(50).value(3), "in a list"),
        (lambda: GBEAgent(toy()).learn(50).value([-1]), "outside"),
        (lambda: GBEAgent(toy()).learn(50).action_values([0]), 'values="action"'),
        (lambda: GBEAgent(gym.make("CartPole-v1")).learn(5), "behavior="),
        (lambda: Bounded(-1), "bound must be"),
        (lambda: Constant(float("nan")), "lam must be"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
