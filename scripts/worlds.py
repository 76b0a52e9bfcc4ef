"""Tables as businesses and clinics keep them, from small worlds whose true values can be simulated.

A policy takes columns by name. Nothing here uses the library.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar

import numpy as np
import polars as pl
from scipy.special import expit

State = dict[str, np.ndarray]
Rule = Callable[[Any], Any]
Step = tuple[State, State, np.ndarray]  # the next state, what was paid, and whether that was the end


@dataclass(frozen=True)
class World:
    """With `sites`, units come in so many clusters, each with a hidden level and a hidden response to the action."""

    units: int = 1000
    sites: int = 0
    with_probabilities: bool = False
    observed: ClassVar[list[str]]
    horizon: ClassVar[int] = 1
    candidates: ClassVar[Mapping[str, Rule]]

    def start(self, count: int, rng: np.random.Generator) -> State:
        raise NotImplementedError

    def behave(self, state: State, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The actions, and their probabilities."""
        raise NotImplementedError

    def step(self, state: State, actions: np.ndarray, rng: np.random.Generator) -> Step:
        raise NotImplementedError

    def run(self, rule: Rule | None, units: int, sites: int, rng: np.random.Generator) -> pl.DataFrame:
        """A row for each step. With no rule, the world's own behavior acts."""
        site = rng.integers(sites or 1, size=units)
        level, response = rng.normal(size=(2, sites or 1))[:, site] * bool(sites)
        state, steps = self.start(units, rng) | {"id": np.arange(units), "site": site}, []
        state |= {"level": level, "response": response}
        for step in range(self.horizon):
            seen = {name: state[name] for name in self.observed}
            actions, chances = self.behave(state, rng) if rule is None else (np.asarray(rule(seen)), np.ones(1)[0])
            after, paid, ended = self.step(state, actions, rng)
            row = {"episode": state["id"], "site": state["site"], "step": step, **seen, "action": actions, **paid}
            steps.append(pl.DataFrame(row | {"terminated": ended, "truncated": False, "behavior_prob": chances}))
            state = {name: column[~ended] for name, column in (state | after).items()}
            if ended.all():
                break
        return pl.concat(steps).sort("episode", "step").fill_nan(None)

    def log(self, seed: int) -> pl.DataFrame:
        frame = self.run(None, self.units, self.sites, np.random.default_rng(seed))
        return frame.drop(["behavior_prob"] * (not self.with_probabilities) + ["site"] * (not self.sites))

    @property
    def question(self) -> dict[str, Any]:
        columns = {"observations": ",".join(self.observed)} | ({"cluster": "site"} if self.sites else {})
        return {"horizon": self.horizon, "columns": columns}

    def totals(self, name: str) -> pl.DataFrame:
        """Of many episodes under a candidate, or under "behavior": their first observations, and their sums."""
        return _totals(type(self).__name__, name, bool(self.sites))

    def truth(self) -> dict[str, float]:
        return {name: float(self.totals(name)["reward"].to_numpy().mean()) for name in ("behavior", *self.candidates)}


@cache
def _totals(world: str, name: str, has_sites: bool) -> pl.DataFrame:
    (kind,) = (one for one in World.__subclasses__() if one.__name__ == world)
    units = 2_000_000 // min(kind.horizon, 5)
    frame = kind().run(kind.candidates.get(name), units, units * has_sites, np.random.default_rng(99))
    sums = [name for name in frame.columns[frame.columns.index("action") + 1 :] if name != "behavior_prob"]
    return frame.group_by("episode").agg(pl.col(kind.observed).first(), pl.col(sums).sum())


def _either(yes: Any, no: Any, chance: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    drawn = rng.random(len(chance)) < chance
    return np.where(drawn, yes, no), np.where(drawn, chance, 1 - chance)


class Machines(World):
    """Five grades of wear, and a service that costs now and pays later. A machine may be scrapped at any time."""

    observed: ClassVar = ["wear"]
    horizon = 6
    candidates: ClassVar = {"early": lambda x: 1 * (_first(x) >= 1), "late": lambda x: 1 * (_first(x) >= 3)}

    def start(self, count: int, rng: np.random.Generator) -> State:
        return {"wear": rng.integers(4, size=count)}

    def behave(self, state: State, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        return _either(1, 0, 0.3 + 0.1 * state["wear"], rng)

    def step(self, state: State, actions: np.ndarray, rng: np.random.Generator) -> Step:
        wear, count = state["wear"], len(actions)
        after = np.clip(np.where(actions == 1, wear - 2, wear) + rng.integers(3, size=count), 0, 4)
        reward = 5 - wear - 1.2 * actions + 0.3 * state["level"] + 0.3 * state["response"] * actions
        return {"wear": after}, {"reward": rng.normal(reward)}, rng.random(count) < 0.04 + 0.04 * wear


def _first(x: Any) -> np.ndarray:
    return np.asarray(x["wear"] if isinstance(x, dict) else x)


class Coupons(World):
    """One decision. Staff give coupons to those who look keen, a fifth of the visitors buy, and amounts are skewed."""

    observed: ClassVar = ["visits", "minutes", "distance"]
    candidates: ClassVar = {"all": lambda x: np.ones(len(_column(x, 0)), int), "far": lambda x: 1 * (_column(x, 2) > 0)}

    def start(self, count: int, rng: np.random.Generator) -> State:
        return {"visits": rng.poisson(3, count), "minutes": rng.gamma(3, 2, count), "distance": rng.normal(size=count)}

    def behave(self, state: State, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        return _either(1, 0, 0.15 + 0.7 * expit(0.3 * (state["minutes"] - 6)), rng)

    def step(self, state: State, actions: np.ndarray, rng: np.random.Generator) -> Step:
        keen = -2 + 0.15 * state["minutes"] - 0.5 * state["distance"] + 0.5 * state["level"]
        buys = rng.random(len(actions)) < expit(
            keen + actions * (0.3 + 0.5 * state["distance"] + 0.4 * state["response"])
        )
        return {}, {"reward": buys * (rng.lognormal(3, 0.6, len(actions)) - 3 * actions)}, np.ones(len(actions), bool)


def _column(x: Any, place: int) -> np.ndarray:
    return np.asarray(list(x.values())[place] if isinstance(x, dict) else x[:, place])


class Members(World):
    """A gym's members over six months. Staff phone those who seem to be slipping, and only some state their age."""

    observed: ClassVar = ["plan", "age", "visits"]
    horizon = 6
    candidates: ClassVar = {
        "slipping": lambda x: np.where(x["visits"] < 4, "call", "wait"),
        "nobody": lambda x: np.full(len(x["visits"]), "wait"),
    }

    def start(self, count: int, rng: np.random.Generator) -> State:
        age = np.where(rng.random(count) < 0.2, np.nan, rng.integers(18, 70, count))
        return {"plan": rng.choice(["basic", "full", "off-peak"], count), "age": age, "visits": rng.gamma(3, 2, count)}

    def behave(self, state: State, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        return _either("call", "wait", 0.2 + 0.4 * expit(5 - state["visits"]), rng)

    def step(self, state: State, actions: np.ndarray, rng: np.random.Generator) -> Step:
        called, visits, count = actions == "call", state["visits"], len(actions)
        is_full, is_young = state["plan"] == "full", state["age"] < 30
        risk = 0.2 - 0.55 * visits + 0.5 * is_young + 0.4 * np.isnan(state["age"]) - called * (0.7 + is_full)
        left, cost = rng.random(count) < expit(risk), 8.0 * called
        after = np.maximum(0.8 * visits + 0.8 + called + rng.normal(size=count), 0)
        reward = np.where(is_full, 45, 25) + rng.gamma(2, 0.1 + 0.3 * visits) - cost
        return {"visits": after}, {"reward": reward, "left": 1.0 * left, "cost": cost}, left


class Doses(World):
    """Four doses of any size. The best one falls with age, and too much is toxic."""

    observed: ClassVar = ["level_now", "age"]
    horizon = 4
    candidates: ClassVar = {
        "by age": lambda x: np.asarray(1.6 - x["age"] / 100 - 0.3 * x["level_now"]),
        "more": lambda x: np.asarray(1.3 - 0.3 * x["level_now"]),
    }

    def start(self, count: int, rng: np.random.Generator) -> State:
        return {"level_now": rng.normal(1, 0.4, count), "age": rng.uniform(20, 90, count)}

    def behave(self, state: State, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        noise = rng.normal(0, 0.4, len(state["age"]))
        return 1.1 - 0.3 * state["level_now"] + noise, np.exp(-(noise**2) / 0.32) / np.sqrt(0.32 * np.pi)

    def step(self, state: State, actions: np.ndarray, rng: np.random.Generator) -> Step:
        level = rng.normal(0.5 * state["level_now"] + actions * (0.5 + state["age"] / 150), 0.15)
        reward = rng.normal(3 * np.exp(-((level - 1.4) ** 2)), 0.5)
        return {"level_now": level}, {"reward": reward}, np.zeros(len(actions), bool)
