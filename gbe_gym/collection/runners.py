"""Acting in single and vector environments, a stretch at a time."""

from abc import ABC, abstractmethod
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from gbe_gym.collection.autoreset import DISABLED, Autoreset
from gbe_gym.collection.rows import Row, own_copy, source_of, to_transitions
from gbe_gym.collection.wrappers import InspectedEnv
from gbe_gym.data import batches, checks
from gbe_gym.data.transitions import STRUCTURED_ACTIONS, Transitions
from gbe_gym.policies.base import Policy, PolicyLike
from gbe_gym.policies.conversion import as_policy, table_of
from gbe_gym.policies.example import Example
from gbe_gym.problem import Outcome


class Stepped(NamedTuple):
    """What one step of all the members did, as Stable-Baselines3's callbacks know it."""

    actions: np.ndarray
    new_obs: batches.Batch
    rewards: np.ndarray
    dones: np.ndarray
    infos: Any


class Runner(ABC):
    """Resets the environment once, and then carries on from call to call.

    Attributes:
        stride: A number of steps that is worth taking at once, and takes little memory.
        queued: How many transitions have happened and have yet to be taken.
    """

    queued = 0

    def __init__(self, inspected: InspectedEnv, behavior: PolicyLike | None, seed: int | None) -> None:
        if isinstance(inspected.action_space, spaces.Tuple | spaces.Dict):
            raise ValueError(STRUCTURED_ACTIONS)
        if behavior is None:
            wrapped = inspected.problem is not None
            reason = "a wrapper changes its observations or actions" if wrapped else "it has none of its own"
            raise ValueError(f"This environment needs a behavior policy, as {reason}. Pass behavior=, or --behavior.")
        self.inspected, self.env = inspected, inspected.env
        self.source = source_of(inspected.observation_space, inspected.action_space)
        self.watched = inspected.problem is not None and not inspected.plain
        # reset(seed=s) and default_rng(s) give the same stream, so actions draw from a child of it.
        self.rng = np.random.default_rng(np.random.SeedSequence(seed).spawn(1)[0])
        self.observation = own_copy(self.env.reset(seed=None if seed is None else int(seed))[0])
        self.behavior = self.policy(behavior, "behavior")
        numbers = batches.flatten(batches.take(self._batch(), slice(1))).size
        is_quick = inspected.is_vector or inspected.compiled_limit() is not None
        self.stride = int(np.clip(2**22 // numbers, 64, 2**16 if is_quick else 2**13))

    @abstractmethod
    def take(self, steps: int) -> dict[int, Transitions]:
        """The next `steps` transitions in all, by the number of the environment, without target_probs."""

    @abstractmethod
    def advance(self) -> Stepped:
        """Step the environment once, and queue its transitions."""

    @abstractmethod
    def _batch(self) -> batches.Batch:
        """The current observations."""

    def policy(self, given: PolicyLike, name: str) -> Policy:
        """A policy that has an importance ratio, tried on the current observations."""
        inspected = self.inspected
        policy = policy_for_spaces(given, name, inspected.observation_space, inspected.action_space, self._batch())
        if not policy.has_ratio:
            raise ValueError(policy.why_no_ratio())
        return policy

    def _act(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The actions drawn, the ones to send (clipped to a Box), and the probabilities of the drawn ones."""
        space = self.inspected.action_space
        actions, probs = self.behavior.draw(self._batch(), self.rng)
        if isinstance(space, spaces.Discrete):
            return actions, actions, probs
        sent = np.clip(actions, space.low, space.high) if isinstance(space, spaces.Box) else actions
        return actions, sent.astype(space.dtype), probs


class SingleRunner(Runner):
    def __init__(self, inspected: InspectedEnv, behavior: PolicyLike | None, seed: int | None) -> None:
        super().__init__(inspected, behavior, seed)
        self.elapsed = 0
        self._rows: list[Row] = []
        self._left_at = self._progress()

    def take(self, steps: int) -> dict[int, Transitions]:
        self._resume()
        data = None if self._rows else self._compiled(steps)
        if data is None:
            for _ in range(steps - len(self._rows)):
                self._step()
            data = to_transitions(self._rows[:steps], self.inspected.observation_space, self.inspected.action_space)
            del self._rows[:steps]
        self._left_at = self._progress()
        self.queued = len(self._rows)
        return {0: data}

    def advance(self) -> Stepped:
        self._resume()
        info = self._step()
        row = self._rows[-1]
        self._left_at = self._progress()
        self.queued = len(self._rows)
        ended = np.array([row.terminated or row.truncated])
        return Stepped(np.array([row.action]), self._batch(), np.array([row.reward]), ended, [info])

    def _resume(self) -> None:
        if self._left_at != self._progress():  # someone else has used it
            self.observation, self.elapsed = own_copy(self.env.reset()[0]), 0

    def _progress(self) -> Any:
        """Numbers that change when the environment is stepped or reset, where it shows any."""
        clocks = [layer._elapsed_steps for layer in self.inspected.layers if "_elapsed_steps" in vars(layer)]
        problem = self.inspected.problem
        state = [] if problem is None else [np.ravel(leaf).tolist() for leaf in batches.leaves(problem.state)]
        return clocks + state

    def _batch(self) -> batches.Batch:
        return batches.stack([self.observation], self.inspected.observation_space)

    def _step(self) -> Any:
        """Queue a row, and return its info."""
        problem = self.inspected.problem
        actions, sent, probs = self._act()
        count = problem._outcome.moves if problem else 0
        following, reward, terminated, truncated, info = self.env.step(sent[0] if sent.ndim > 1 else sent.item())
        following = own_copy(following)
        if problem and self.watched:
            self.inspected.compare(problem._outcome, Outcome(count + 1, sent[0], following, reward, terminated))
        start = self.elapsed == 0
        discount = info.get("discount") if problem else None
        row = Row(self.observation, actions[0], reward, following, terminated, truncated, probs[0], start, discount)
        self.observation, self.elapsed = following, self.elapsed + 1
        if terminated or truncated:
            self.observation, self.elapsed = own_copy(self.env.reset()[0]), 0
        self._rows.append(row)
        return info

    def _compiled(self, steps: int) -> Transitions | None:
        problem, limit = self.inspected.problem, self.inspected.compiled_limit()
        if problem is None or limit is None or self.behavior.actions is None:
            return None
        fresh = self.elapsed == 0
        sampled = problem._sample(self.behavior, steps, self.elapsed, limit, self.rng)
        if sampled is None:
            return None
        parts, self.elapsed = sampled
        self.observation = problem._observation()
        for layer in self.inspected.layers:
            if "_elapsed_steps" in vars(layer):
                layer._elapsed_steps = self.elapsed
        gamma = checks.per_row(problem.gamma, "gamma", steps, 1, checks.row_number, parts["next_observations"])
        starts = np.append(fresh, (parts["terminated"] | parts["truncated"])[:-1])
        discounts = gamma * ~parts["terminated"]
        return Transitions(**parts, target_probs=None, discounts=discounts, episode_starts=starts, source=self.source)


class VectorRunner(Runner):
    def __init__(self, inspected: InspectedEnv, behavior: PolicyLike | None, seed: int | None) -> None:
        self.autoreset = Autoreset(inspected.env)
        super().__init__(inspected, behavior, seed)
        self._parts: list[dict[str, Any]] = []  # the columns of each step's transitions

    def take(self, steps: int) -> dict[int, Transitions]:
        while self.queued < steps:
            self.advance()
        queued = batches.concatenate(self._parts)
        self._parts = [batches.take(queued, np.arange(steps, self.queued))]
        self.queued -= steps
        parts = batches.take(queued, np.argsort(queued["lanes"][:steps], kind="stable"))
        lanes, firsts = np.unique(parts.pop("lanes"), return_index=True)
        data = Transitions(**parts, target_probs=None, source=self.source)
        edges = [*firsts.tolist(), steps]
        return {lane: data[first:stop] for lane, (first, stop) in zip(lanes.tolist(), pairwise(edges), strict=True)}

    def advance(self) -> Stepped:
        actions, sent, probs = self._act()
        moves = self._outcomes().moves if self.watched else None
        following, rewards, terminated, truncated, info = self.env.step(sent)
        autoreset, ended = self.autoreset, np.logical_or(terminated, truncated)
        lanes, starts = np.flatnonzero(~autoreset.resetting), autoreset.starting
        reached = autoreset.reached(following, rewards, ended, info)
        columns = {
            "observations": self.observation,
            "actions": actions,
            "rewards": np.asarray(rewards),
            "next_observations": reached,
            "terminated": np.asarray(terminated),
            "truncated": np.asarray(truncated),
            "behavior_probs": probs,
            "episode_starts": starts,
        }
        if self.inspected.problem is not None and (discounts := autoreset.discounts(ended, info)) is not None:
            columns["discounts"] = discounts
        if moves is not None:
            own = self._outcomes()
            seen = moves + 1, sent, reached, columns["rewards"], columns["terminated"]
            self.inspected.compare(*(Outcome(*batches.take(tuple(one), lanes)) for one in (own, seen)))
        self._parts.append(batches.take(columns, lanes) | {"lanes": lanes})
        self.queued += len(lanes)
        if autoreset.mode == DISABLED and ended.any():
            following, _ = self.env.reset(options={"reset_mask": ended.copy()})
        self.observation = own_copy(following)
        return Stepped(sent, following, rewards, ended, info)

    def _batch(self) -> batches.Batch:
        return self.observation

    def _outcomes(self) -> Outcome:
        core = self.env.unwrapped
        if hasattr(core, "_outcome"):
            return Outcome(*core._outcome)
        members = core.get_attr("_outcome")
        if any(one.action is None for one in members):  # which have yet to move
            return Outcome(np.array([one.moves for one in members]), *[None] * 4)
        return Outcome(*(batches.stack(field) for field in zip(*members, strict=True)))


def make_runner(inspected: InspectedEnv, behavior: PolicyLike | None, seed: int | None) -> Runner:
    return (VectorRunner if inspected.is_vector else SingleRunner)(inspected, behavior, seed)


def policy_for_spaces(
    given: PolicyLike, name: str, states: spaces.Space, actions: spaces.Space, observations: batches.Batch
) -> Policy:
    """Try a policy on some of an environment's observations, and refuse one that does not suit its spaces."""
    policy = as_policy(given, None, name)
    if (table := table_of(policy)) is not None and isinstance(states, spaces.Discrete):
        count = len(table.probabilities)
        if count != states.n:
            raise ValueError(f"The {name} table has {count} rows, but there are {states.n} states.")
    policy = as_policy(policy, Example.of_spaces(observations, actions, source_of(states, actions)), name)
    if isinstance(actions, spaces.Discrete) and policy.actions is not None and len(policy.actions) != actions.n:
        raise ValueError(f"{name} gives {len(policy.actions)} probabilities, but there are {actions.n} actions.")
    return policy
