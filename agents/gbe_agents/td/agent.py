"""The agent: acts in an environment, or takes data at hand, and learns the target policy's values."""

import sys
from collections import deque
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from gbe_agents.inference.answers import Answer
from gbe_agents.inference.task import TARGET, Start, Task
from gbe_agents.reports.report import Report, make_report
from gbe_agents.reports.tensorboard import report_scalars
from gbe_agents.td.acting import OnlineLearner
from gbe_agents.td.callbacks import FEWEST_STEPS
from gbe_agents.td.environment import is_own, make_task, moved_to, with_truth
from gbe_agents.td.lstd.method import LSTD
from gbe_agents.td.method import LinearMethod, as_linear
from gbe_agents.td.predicting import Predictor
from gbe_agents.td.solving import solve
from gbe_agents.td.stream.estimator import Estimator
from gbe_agents.td.stream.run import Run
from gbe_agents.td.stream.values import LinearValues, Truth
from gbe_agents.td.traces.rules import Rule
from gbe_agents.td.traces.tracing import trace_statistics
from gbe_gym.collection.runners import Runner
from gbe_gym.collection.wrappers import EnvironmentLike, InspectedEnv
from gbe_gym.data.batches import Batch
from gbe_gym.data.files import PathLike
from gbe_gym.data.transitions import Transitions, with_columns
from gbe_gym.data.types import Discount, FeatureMap, StateFunction
from gbe_gym.policies.base import PolicyLike
from gbe_gym.policies.example import Example

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from gbe_agents.td.observing import Observer


class GBEAgent(OnlineLearner):
    """Estimates a target policy's values from a behavior policy's experience, in constant memory.

    Args:
        env: A Gymnasium environment or vector environment, the id of one, or a `VecEnv` of Stable-Baselines3. Only
            `learn` needs one. Settings that are left out come from it, if they still hold under its wrappers.
        method: `LSTD()` by default, or a gradient method such as `ETD()` or `TDRC()`.
        trace: The rule that sets lambda. The default is `Auto()` for LSTD, and otherwise a fixed bound.
        features: A function from a batch of observations to a (T, n) array.
        gamma: The discount, as a number or a function of the observations.
        target: The policy to evaluate, in any form that `gbe_gym.policies.as_policy` takes.
        behavior: The policy that acts.
        values: "state" or "action".
        interest: A function of the observations that weights how much each state matters.
        true_values: A function of the observations, to report the approximation error against.
        seed: For the environment, the actions and the default features.
        tensorboard_log: A folder to log to.
        verbose: With 1, `learn` prints the estimate as it goes.

    Examples:
        >>> import gymnasium as gym
        >>> agent = GBEAgent(gym.make("GBECollision-v0"), seed=0).learn(20_000)
        >>> low, high = agent.report().interval
        >>> low < agent.report().true_value < high
        True
    """

    def __init__(
        self,
        env: EnvironmentLike | None = None,
        *,
        method: LinearMethod | None = None,
        trace: Rule | None = None,
        features: FeatureMap | None = None,
        gamma: Discount | None = None,
        target: PolicyLike | None = None,
        behavior: PolicyLike | None = None,
        values: str = "state",
        interest: float | StateFunction | None = None,
        true_values: StateFunction | None = None,
        seed: int | None = None,
        tensorboard_log: PathLike | None = None,
        verbose: int = 0,
    ) -> None:
        super().__init__(env, tensorboard_log)
        self.verbose = verbose
        settings = Task(
            gamma=gamma,
            features=features,
            values=values,
            interest=interest,
            true_values=true_values,
            seed=None if seed is None else int(seed),
            keeps_returns=True,
        )
        task = make_task(self._inspected, target, behavior, settings)
        self._estimator = Estimator(task, LSTD() if method is None else as_linear(method), trace)
        self._cached: LinearValues | None = None
        self._predictor: Predictor | None = None
        self._observer: Observer | None = None

    def __getstate__(self) -> dict[str, Any]:
        self._catch_up()
        return vars(self)

    @property
    def num_timesteps(self) -> int:
        """How many transitions it has learned from."""
        return self._estimator.steps + (len(self._observer.waiting) if self._observer else 0)

    @property
    def theta(self) -> np.ndarray:
        """The weights. For action values, entry j * n_actions + a belongs to feature j and action a."""
        if not self.num_timesteps and (first := self._estimator.method._first_theta) is not None:
            return first
        if (observer := self._observer) and observer.stepper and observer.is_exact:
            return observer.stepper.weights.thetas()[0]
        return self._values().theta.copy()

    def value(self, observations: Batch) -> np.ndarray:
        """The estimated value of each observation in a batch, shape (T,).

        After `observe`, a batch of one is answered quickly, under defaults that were chosen a little earlier.

        Args:
            observations: A batch, with time first.
        """
        found = self._observer.value(observations, self._learn_steps) if self._observer else None
        return self._values().value(observations) if found is None else found

    def action_values(self, observations: Batch) -> np.ndarray:
        """The estimated value of each action, shape (T, n_actions). Needs `values="action"`.

        Args:
            observations: A batch, with time first.
        """
        return self._values().action_values(observations)

    def predict(
        self, observation: Any, state: None = None, episode_start: object = None, deterministic: bool = False
    ) -> tuple[np.ndarray, None]:
        """Return the target policy's action and None, as the models of Stable-Baselines3 do.

        Args:
            observation: One, or a batch, which gives a batch of actions.
            state: Not used, since the target has no memory.
            episode_start: Not used either.
            deterministic: Give the most likely action, or the mean, in place of a draw.
        """
        self._predictor = self._predictor or Predictor(self._estimator, self._inspected)
        return self._predictor(observation, deterministic), None

    def set_env(self, env: EnvironmentLike) -> None:
        """Go on in another environment with the same spaces, from a reset. All that has been learned is kept.

        Args:
            env: In any form that the agent takes. Before any step, settings that were left out come from it.
        """
        self._catch_up()
        estimator, inspected = self._estimator, InspectedEnv(env)
        estimator.task = moved_to(estimator.task, self._inspected, inspected, is_fresh=not estimator.steps)
        self._use(env, inspected)
        self._cached = self._predictor = None

    def report(self, start: Start = "episodes") -> Report:
        """The mean value over some states, with its interval, its lift over the behavior, and warnings.

        Args:
            start: "episodes" for their starts, "visited" for all logged states, or a batch of observations.
        """
        values = self._values()
        answer = Answer(values.read(start))
        if (returns := values.run.returns) is not None:
            behavior = returns.estimate(start)
            answer = replace(answer, behavior=behavior, reference=behavior).finding(*returns.about_change())
        return make_report(answer, replace(self._estimator.task, start=start))

    def save(self, path: PathLike) -> None:
        """Write a versioned file without pickle. If that fails, any old file stays whole.

        Args:
            path: The file.
        """
        from gbe_agents.td.saving import archive

        self._learn_waiting()
        archive.save(self._estimator, path, truth_holds=self._inspected is None or self._inspected.has_truth)

    @classmethod
    def load(cls, path: PathLike, env: EnvironmentLike | None = None, **functions: object) -> Self:
        """Read a saved agent. `update` resumes exactly, and `learn` from a reset of `env`.

        Args:
            path: A file that `save` wrote, in this release or an earlier one.
            env: The environment to go on learning in.
            **functions: Your own functions, which no file can hold, by name, such as `features=...`.
        """
        from gbe_agents.td.saving import archive

        agent = cls()
        agent._use(env)
        estimator = agent._estimator = archive.load(path, functions, agent._inspected)
        estimator.task = with_truth(estimator.task, agent._inspected)
        return agent

    def _prepared(self, data: Transitions) -> Transitions:
        """With a column of decisions as probabilities, too."""
        data, task = with_columns(super()._prepared(data), others=None), self._estimator.task
        if data.target_actions is not None and (task.target is None or "target" in task.borrowed):
            from gbe_gym.policies.decisions import LoggedDecisions

            data = with_columns(data, target_probs=LoggedDecisions("target_actions", data).logged_probs(data))
        if self._inspected and task.has_untried_policies and task.values == "action":  # which needs all the actions
            example = Example.of_spaces(data.observations, self._inspected.action_space, data.source)
            self._estimator.task = task.tried_on(example)
        return data

    def _try_targets(self, runner: Runner) -> None:
        task = self._estimator.task
        if task.target is None:
            raise ValueError("There is no target policy to evaluate. Pass target=, or --target.")
        if task.gamma is None and runner.inspected.problem is None:
            raise ValueError("This environment has no discount of its own. Pass gamma=, or --gamma.")
        self._estimator.task = replace(task, targets={TARGET: runner.policy(task.target, "target")})

    def _add(self, parts: dict[int, Transitions], watched: bool = False) -> None:
        self._estimator.recent = deque(maxlen=4) if watched else None
        self._estimator.update(parts.items())
        self._cached = None

    def _observe(self, step: tuple[Any, ...]) -> None:
        self._cached = None
        try:
            if self._observer is not None and self._observer.take(*step):
                return
        except Exception:
            pass  # the full checks meet it again, and name its cause
        from gbe_agents.td.observing import Observer

        last = self._observe_at_once(step)
        room = FEWEST_STEPS - self.num_timesteps % FEWEST_STEPS - 1 if self._logger else sys.maxsize
        self._observer = Observer(self._estimator, last, getattr(self._inspected, "observation_space", None), room)

    def _catch_up(self) -> None:
        self._learn_waiting()
        self._observer = None

    def _learn_waiting(self) -> None:
        if self._observer is not None:
            self._observer.hand_over(self._learn_steps)

    def _learn_steps(self, steps: list[tuple[Any, ...]]) -> None:
        self._add_and_log(self._rows_of(steps))

    def _values(self) -> LinearValues:
        self._learn_waiting()
        if self._cached is None:
            run, task = self._estimator.current(), self._estimator.task
            self._cached = solve(run, self._estimator.method, task, self._truth(run, task))
        return self._cached

    def _truth(self, run: Run, task: Task) -> Truth | None:
        """The environment's true values and error weights, as far as they are about what the agent has learned."""
        inspected = self._inspected
        if task.true_values is None:
            return None
        if "true_values" in task.borrowed and not (inspected and inspected.has_truth and run.own_problem):
            return None
        if inspected and inspected.problem and inspected.same_states and is_own(task, inspected, "behavior"):
            return Truth(inspected.problem.error_weights)
        return Truth()

    def _scalars(self) -> dict[str, float]:
        """Return what TensorBoard shows. Under a discount of 1 there is no value until an episode has terminated."""
        values = self._values()
        scalars = trace_statistics(self._estimator.recent, values.rung) if self._estimator.recent else {}
        return scalars | report_scalars(self.report()) if values.has_value else scalars

    def _picture(self) -> "Figure | None":
        from gbe_agents.reports.learning_plots import value_figure

        values = self._values()
        functions: dict[str, Any] = {"true": values.task.true_values} if values.truth else {}
        return value_figure(functions | {"estimate": values.value}, values.run.sample.observations)
