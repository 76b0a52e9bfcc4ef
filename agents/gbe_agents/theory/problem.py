"""A finite evaluation problem as matrices."""

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Discrete
from numpy.typing import ArrayLike

from gbe_agents.inference.task import Task
from gbe_agents.td.environment import make_task
from gbe_agents.td.stream.preparation import make_steps
from gbe_agents.td.traces import rows
from gbe_agents.td.traces.coefficients import components, ratios_of
from gbe_agents.td.traces.rules import Auto, Rule, Scaling
from gbe_agents.td.traces.steps import Steps
from gbe_agents.theory.operator import Operator
from gbe_agents.theory.outcomes import Outcomes
from gbe_agents.theory.stopping import simulate
from gbe_gym.collection.wrappers import InspectedEnv
from gbe_gym.data import checks
from gbe_gym.data.source import Source
from gbe_gym.data.types import Discount, FeatureMap, StateFunction
from gbe_gym.envs import FiniteEnv
from gbe_gym.envs._model import from_toy_text
from gbe_gym.features import OneHot
from gbe_gym.policies.base import PolicyLike
from gbe_gym.policies.example import Example


class Problem:
    """A `FiniteEnv`, or one of Gymnasium's toy-text environments, with two policies, a discount and features.

    What is left out comes from the environment; features default to one-hot. Time limits are ignored.

    Args:
        env: The environment.
        target: The policy to evaluate.
        behavior: The policy that acts.
        gamma: The discount: a number, or a function of the states.
        features: A feature function.
        interest: The weight of each state in the objective: a number, or a function of the states.

    Attributes:
        true_values: the target's value of each state.
        distribution: the behavior's long-run share of steps in each state, restarting after terminations.
        features: the matrix Phi, one row for each state.

    Examples:
        >>> import gymnasium as gym
        >>> Problem(gym.make("GBEToy-v0")).true_values.shape
        (21,)
    """

    def __init__(
        self,
        env: gym.Env,
        *,
        target: PolicyLike | None = None,
        behavior: PolicyLike | None = None,
        gamma: Discount | None = None,
        features: FeatureMap | None = None,
        interest: float | StateFunction | None = None,
    ) -> None:
        inspected, core = InspectedEnv(env), env.unwrapped
        if not (isinstance(core, FiniteEnv) or hasattr(core, "P")):
            raise ValueError("Theory needs a finite problem: a FiniteEnv, or a toy-text environment with a table P.")
        if not (inspected.same_states and inspected.same_rewards):
            raise ValueError(
                "A wrapper changes this environment, so its tables do not describe it. Remove the wrapper."
            )
        self._model = model = core._model if isinstance(core, FiniteEnv) else from_toy_text(core)
        states, where = np.arange(len(model.start)), checks.row_number
        task = make_task(inspected, target, behavior, Task(gamma=gamma, features=features, interest=interest))
        if missing := [name for name in ("target", "behavior", "gamma") if getattr(task, name) is None]:
            raise ValueError(f"This environment has no {missing[0]} of its own. Pass {missing[0]}=.")
        task = task.tried_on(Example.of_spaces(states, Discrete(model.transitions.shape[1]), Source()))
        self._target, self._behavior = (getattr(task, name).distribution(states) for name in ("target", "behavior"))
        if {self._target.shape, self._behavior.shape} != {model.transitions.shape[:2]}:
            raise ValueError(f"Both policies must give {model.transitions.shape[1]} probabilities in each state.")
        self._discounts = checks.per_row(task.gamma, "gamma", len(states), 1, where, states) * np.ones(len(states))
        self._features = OneHot(len(states)) if task.features is None else task.features
        self._task = Task(features=self._features, interest=interest)
        table = rows.feature_table(self._features, states, where)
        self.features = rows.as_matrix(table).toarray() if isinstance(table, rows.Sparse) else table
        self.true_values = model.values(self._target, self._discounts)
        self.distribution = model.distribution(self._behavior)
        weights = checks.per_row(1.0 if interest is None else interest, "interest", len(states), np.inf, where, states)
        self._weights = self.distribution * weights

    def error(self, theta: ArrayLike) -> float:
        """The approximation error |Phi theta - v|, weighted by the behavior's distribution.

        Args:
            theta: One weight for each feature.
        """
        return float(np.sqrt(self.distribution @ (self.features @ np.asarray(theta) - self.true_values) ** 2))

    def operator(self, rule: Rule, *, rollouts: int = 2000, seed: int | None = 0) -> Operator:
        """The generalized Bellman operator that a trace rule solves for.

        It is exact where lambda does not depend on the trace. Otherwise each state's row is the mean of
        `rollouts` simulations. A composite rule's operator takes each row from that state's own rule.

        Args:
            rule: Any rule but `Auto`.
            rollouts: From each state, where they are needed.
            seed: For those.
        """
        if not isinstance(rule, Rule) or isinstance(rule, Auto):
            raise ValueError("rule must be one trace rule, such as Bounded(50). Auto stands for many.")
        checks.setting(rollouts, "rollouts", 1)
        model, size = self._model, len(self.distribution)
        gaps = np.argwhere((self._target > 0) & (self._behavior == 0))
        if len(gaps):
            raise ValueError(
                f"The behavior never takes action {gaps[0, 1]} in state {gaps[0, 0]}, but the target does."
            )
        outcomes = Outcomes.of(model, self._behavior, self._target, self._discounts)
        every = np.arange(len(outcomes.states))
        steps = make_steps(outcomes.transitions(every, every >= 0), self._task, self._features, None)
        visits = np.zeros((size, size))
        stops = np.zeros((size, size))
        simulated = np.full(size, -1)
        for k, (part, feed) in enumerate(components(rule, steps, np.ones(len(steps)))):
            own = np.unique(outcomes.states[feed > 0])
            lam = _exact_lambdas(part, steps)
            if lam is None:
                simulated[own] = k
                continue
            onward, stopping = np.zeros((2, size, size))
            flow = outcomes.target * outcomes.chances * outcomes.discounts
            np.add.at(onward, (outcomes.states, outcomes.following), flow * lam)
            np.add.at(stopping, (outcomes.states, outcomes.following), flow * (1 - lam))
            visits[own] = np.linalg.inv(np.eye(size) - onward)[own]
            stops[own] = visits[own] @ stopping
        rewards = visits @ model.mean_rewards(self._target)
        starts = np.repeat(np.flatnonzero(simulated >= 0), int(rollouts))
        if len(starts):
            chain = model.chain(self._target, self._discounts)
            rng = np.random.default_rng(seed)
            stops += simulate(outcomes, chain, self.distribution, starts, simulated, self._task, rule, rng) / int(
                rollouts
            )
            # Theorem 3.1 gives these rows' rewards from their matrix, with far less noise than the rollouts' own.
            rewards = np.where(simulated >= 0, self.true_values - stops @ self.true_values, rewards)
        return Operator(stops, rewards, not len(starts), self.features, self._weights)


def _exact_lambdas(rule: Rule, steps: Steps) -> np.ndarray | None:
    """The lambda after each outcome, or None if it depends on the trace."""
    if not isinstance(rule, Scaling):
        return None
    numbers = rule._numbers(steps.data)
    ratio, beta, bound = ratios_of(numbers, steps), numbers.lam, numbers.bound
    if np.any((bound != 0) & np.isfinite(bound) & (beta != 0)):
        return None
    return beta * (bound != 0) * np.divide(ratio, steps.rho, out=np.zeros(len(steps)), where=steps.rho > 0)
