"""Acting in single and vector environments, a stretch at a time."""

from abc import ABC, abstractmethod
from collections import defaultdict
from typing import Any

import numpy as np
from gymnasium import spaces

from gbe_gym.collection.rows import Row, member, own_copy, source_of, to_transitions
from gbe_gym.collection.wrappers import InspectedEnv
from gbe_gym.data import batches, checks
from gbe_gym.data.transitions import STRUCTURED_ACTIONS, Transitions
from gbe_gym.policies.base import Policy, PolicyLike
from gbe_gym.policies.conversion import as_policy, table_of
from gbe_gym.policies.example import Example
from gbe_gym.policies.ready_made import Fixed
from gbe_gym.problem import Outcome

NEXT_STEP, SAME_STEP, DISABLED = "NextStep", "SameStep", "Disabled"  # Gymnasium 1.0 has only the first, unnamed


class Runner(ABC):
    """Resets the environment once, and then carries on from call to call.

    `stride` is a number of steps that is worth taking at once, and takes little memory.
    """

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
        self.stride = int(np.clip(2**22 // numbers, 64, 2**16 if inspected.compiled_limit() is not None else 2**13))

    @abstractmethod
    def take(self, steps: int) -> dict[int, Transitions]:
        """The next `steps` transitions in all, by the number of the environment, without target_probs."""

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

    def _columns(self, rows: list[Row]) -> Transitions:
        return to_transitions(rows, self.inspected.observation_space, self.inspected.action_space)

    def _discount(self, info: dict[str, Any]) -> Any:
        return info.get("discount") if self.inspected.problem is not None else None


class SingleRunner(Runner):
    def __init__(self, inspected: InspectedEnv, behavior: PolicyLike | None, seed: int | None) -> None:
        super().__init__(inspected, behavior, seed)
        self.elapsed = 0
        self._left_at = self._progress()

    def take(self, steps: int) -> dict[int, Transitions]:
        if self._left_at is not None and not np.array_equal(self._left_at, self._progress()):
            self.observation, self.elapsed = own_copy(self.env.reset()[0]), 0  # someone else used it
        data = self._compiled(steps) or self._columns([self._step() for _ in range(steps)])
        self._left_at = self._progress()
        return {0: data}

    def _progress(self) -> Any:
        """Numbers that change when the environment is stepped or reset, where it shows any."""
        clocks = [layer._elapsed_steps for layer in self.inspected.layers if "_elapsed_steps" in vars(layer)]
        state = [] if self.inspected.problem is None else np.ravel(self.inspected.problem.state).tolist()
        return clocks + state or None

    def _batch(self) -> batches.Batch:
        return batches.stack([self.observation], self.inspected.observation_space)

    def _step(self) -> Row:
        problem = self.inspected.problem
        actions, sent, probs = self._act()
        count = problem._outcome.count if problem else 0
        following, reward, terminated, truncated, info = self.env.step(sent[0] if sent.ndim > 1 else sent.item())
        following = own_copy(following)
        if problem and self.watched:
            self.inspected.compare(problem._outcome, Outcome(count + 1, sent[0], following, reward, terminated))
        start = self.elapsed == 0
        discount = self._discount(info)
        row = Row(self.observation, actions[0], reward, following, terminated, truncated, probs[0], start, discount)
        self.observation, self.elapsed = following, self.elapsed + 1
        if terminated or truncated:
            self.observation, self.elapsed = own_copy(self.env.reset()[0]), 0
        return row

    def _compiled(self, steps: int) -> Transitions | None:
        problem, limit = self.inspected.problem, self.inspected.compiled_limit()
        if problem is None or limit is None or self.behavior.actions is None:
            return None
        fresh = self.elapsed == 0
        given = self.behavior.given  # samplers have quicker ways for these two forms, and call any other
        behavior = given if isinstance(given, np.ndarray | Fixed) else self.behavior
        sampled = problem._sample(behavior, steps, self.elapsed, limit, self.rng)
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
        super().__init__(inspected, behavior, seed)
        self.mode = autoreset_mode(self.env)
        self.starting = np.ones(self.env.num_envs, dtype=bool)
        self.resetting = np.zeros(self.env.num_envs, dtype=bool)
        self.queue: list[tuple[int, Row]] = []

    def take(self, steps: int) -> dict[int, Transitions]:
        while len(self.queue) < steps:
            self._step()
        lanes = defaultdict(list)
        for lane, row in self.queue[:steps]:
            lanes[lane].append(row)
        del self.queue[:steps]
        return {lane: self._columns(lanes[lane]) for lane in sorted(lanes)}

    def _batch(self) -> batches.Batch:
        return self.observation

    def _step(self) -> None:
        actions, sent, probs = self._act()
        before = self.env.unwrapped.get_attr("_outcome") if self.watched else None
        following, rewards, terminated, truncated, info = self.env.step(sent)
        after = self.env.unwrapped.get_attr("_outcome") if self.watched else None
        ended = terminated | truncated
        for lane in np.flatnonzero(~self.resetting).tolist():
            final = ended[lane] and self.mode == SAME_STEP
            own = own_info(info, lane)
            reached = own_copy(own["final_obs"]) if final else member(following, lane)
            discount = self._discount(own.get("final_info", {}) if final else own)
            if before and after:
                seen = Outcome(before[lane].count + 1, sent[lane], reached, rewards[lane], terminated[lane])
                self.inspected.compare(after[lane], seen)
            outcome = (
                rewards[lane],
                reached,
                terminated[lane],
                truncated[lane],
                probs[lane],
                self.starting[lane],
            )
            self.queue.append((lane, Row(member(self.observation, lane), actions[lane], *outcome, discount)))
        self.starting = ended | self.resetting
        if self.mode == NEXT_STEP:
            self.resetting = ended  # their next step only resets them, and is no transition
        elif self.mode == DISABLED and ended.any():
            following, _ = self.env.reset(options={"reset_mask": ended.copy()})
        self.observation = own_copy(following)


def autoreset_mode(env: Any) -> str:
    """Vector environments of one id can share a metadata dict, so their own attribute comes first."""
    mode = getattr(env.unwrapped, "autoreset_mode", env.metadata.get("autoreset_mode", NEXT_STEP))
    return str(getattr(mode, "value", mode))


def own_info(info: Any, lane: int) -> dict[str, Any]:
    """What a runner uses of one environment's info, from a dict of arrays or from `DictInfoToList`'s list."""
    if isinstance(info, list):
        return info[lane]
    own = {key: info[key][lane] for key in ("discount", "final_obs") if key in info}
    return own | ({"final_info": own_info(info["final_info"], lane)} if "final_info" in info else {})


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
