"""Running each candidate along the log, and pairing its rewards with the logged ones step by step."""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from gbe_agents.core.dataset import Dataset
from gbe_agents.core.fit import Fit, Signal
from gbe_agents.core.question import Question
from gbe_agents.inference.allowances import PLANT_MISFIT, Allowance, Allowances, Reason
from gbe_agents.inference.contributions import Estimate
from gbe_agents.inference.evidence import Evidence, Week
from gbe_agents.inference.findings import warning
from gbe_agents.inference.groups import FEWEST_EPISODES, STRETCHES, by_group, centred, given_conditions, positions_of
from gbe_agents.inference.intervals import GROUPS
from gbe_agents.inference.solution import Solution
from gbe_agents.neural.plant.columns import SLACK
from gbe_agents.neural.plant.model import Lanes, Replayer
from gbe_agents.neural.plant.randomness import Randomness
from gbe_agents.neural.plant.regression import MEMBERS, SIGNS, TILT
from gbe_agents.neural.plant.unusual import about_unusual_rows, unusual_rows
from gbe_agents.neural.rollout import Rewards, Rollout
from gbe_agents.neural.session import Session, Stream, open_session
from gbe_agents.td.completion import discounts_of
from gbe_gym.data import batches
from gbe_gym.data.showing import column_names
from gbe_gym.data.transitions import weights_of
from gbe_gym.policies.base import Policy

LANE, MOST_LANES = 600, 200  # steps that count in one run along the log, which first warms up for half as many
FEWEST_STEPS, WEEK = 500, 168
MOST_OUTSIDE = 0.1  # of a candidate's steps
STRAY = 3.5  # robust deviations from the members' median, at which a member is held
FITS = "fits"  # the way of the contributions that come from weighing the log anew for each member
NEGLIGIBLE = 1e-3  # of the discount


class Run(NamedTuple):
    """For each logged row: each member's reward, and the first member's state and action."""

    rewards: np.ndarray
    states: np.ndarray
    actions: np.ndarray


class PlantFit(Fit):
    """Under the logged actions it gives the log back, so the behavior's value needs no run. It makes its own checks."""

    is_tested = False
    is_anchored = True

    def __init__(self, model: Replayer, data: Dataset, question: Question) -> None:
        super().__init__(data, question)
        self.model = model
        self.is_unusual = unusual_rows(model.log)
        self.randomness = Randomness(model.columns, model.log, data)

    def _solve(self, question: Question, signal: Signal | None) -> Solution:
        assert signal is None
        model = self.model
        shares = _shares(self.data, question)
        behavior = Estimate(value=float(shares @ model.log.rewards))
        if question.follows_log:
            return Solution(estimate=behavior)
        policy = question.policies[question.name]
        counted = shares > 0
        usual = shares * ~self.is_unusual
        shares = usual * shares.sum() / usual.sum() if usual.any() else shares
        with open_session(question) as session:
            run = _run(model, policy, counted, question, session)
            rivals = model.rivals if len(model.rivals) > 1 else []
            rewards = [_run(model.as_rival(one), policy, counted, question, session).rewards for one in rivals]
            chosen = policy.start_episodes(session.rng(Stream.UNLOGGED_ACTIONS))(self.randomness.observations)
        lift = self._lift((run.rewards - model.log.rewards) * shares, shares, question)
        lift = lift.allowing(_spanning([float(np.median(one @ shares)) for one in rewards]))
        steps, episodes, _ = self.data.grouping
        evidence = Evidence(steps=steps, episodes=episodes, week=_week(model, run, shares))
        solution = Solution(estimate=behavior + lift, method="model", evidence=evidence, reads_history=True)
        solution = solution.judged(self.randomness.check_overlap(chosen), self.randomness.check_exogenous())
        solution = solution.finding(*about_unusual_rows(self.is_unusual, model.log))
        return _with_doubts(solution, model, run.states[shares > 0], lift.value).finding(*self.randomness.suggestions())

    def _lift(self, gains: np.ndarray, shares: np.ndarray, question: Question) -> Estimate:
        """`gains` are each member's, at each row."""
        whole = self.data.whole()
        groups = self.data.grouping.groups(whole, positions_of(whole))
        members = _held_together(gains.sum(axis=1))
        by_fit = (members - members.mean()) @ SIGNS / MEMBERS / TILT
        noise = centred(by_group(groups, _tapered(gains, self.data)), by_group(groups, shares))
        if question.average:
            noise = given_conditions(noise, groups, shares, self.model.columns.replayed(self.model.log.now))
        return Estimate(value=float(members.mean()), contributions={GROUPS: noise, FITS: by_fit})


class _PlantWorld(NamedTuple):
    model: Replayer

    def observations(self, lanes: Lanes) -> batches.Batch:
        return self.model.observations(lanes.rows, lanes.states)

    def next_observations(self, before: Lanes, after: Lanes) -> batches.Batch:
        return self.model.observations(before.rows, after.states, after=True)

    def step(self, lanes: Lanes, actions: np.ndarray) -> tuple[Lanes, Rewards]:
        lanes, paid = self.model.step(lanes, actions)
        return lanes, Rewards(paid, paid, np.zeros_like(paid))


def _spanning(values: list[float]) -> Allowances:
    """Return how far the other structures' values lie from the first's."""
    if not values:
        return {}
    return {Reason.STRUCTURES: Allowance(below=values[0] - min(values), above=max(values) - values[0])}


def _shares(data: Dataset, question: Question) -> np.ndarray:
    """Each row's weight in the value. Where episodes are cut off, their logged part stands for the whole."""
    whole = data.whole()
    if question.average:
        return weights_of(whole) / weights_of(whole).sum()
    steps, discount = positions_of(whole).steps, float(discounts_of(whole, question).max())
    horizon = question.horizon or math.inf
    shares = weights_of(whole) * discount ** np.maximum(steps, 0) * (steps >= 0) * (steps < horizon)
    shares = shares * (shares > NEGLIGIBLE * shares.max()) / weights_of(whole)[steps == 0].sum()
    if whole.terminated.any():
        return np.asarray(shares)
    wanted = horizon if discount == 1 else (1 - discount**horizon) / (1 - discount)
    if shares.sum() < wanted / 2:
        raise ValueError(
            "The logged episodes are too short to replay for this question. Pass a shorter horizon, or average=True."
        )
    return np.asarray(shares * wanted / shares.sum())


def _run(model: Replayer, policy: Policy, counts: np.ndarray, question: Question, session: Session) -> Run:
    log = model.log
    length = max(LANE, len(counts) // MOST_LANES) if question.average else len(counts)
    firsts = np.flatnonzero((log.ages % length == 0) & counts)
    stops = firsts + np.add.reduceat(counts.astype(np.int64), firsts)
    begins = firsts - np.minimum(log.ages[firsts], length // 2)
    actor = policy.start_episodes(session.rng(Stream.ROLLOUT_ACTIONS))
    rollout = Rollout(_PlantWorld(model), model.start(begins), actor, session, question.formula)
    run = Run(np.zeros((MEMBERS, len(counts))), log.now[:, model.columns.inside], log.actions.copy())
    for step in rollout.run(int((stops - begins).max()), f"Running {policy.name}"):
        rollout.lanes = step.after._replace(rows=np.minimum(step.after.rows, stops - 1))  # a finished lane idles
        now = begins + step.number
        kept = np.flatnonzero((now >= firsts) & (now < stops))
        run.rewards[:, now[kept]] = step.rewards.onward[:, kept]
        run.states[now[kept]] = step.before.states[0, kept]
        run.actions[now[kept]] = step.actions[kept]
    return run


def _tapered(gains: np.ndarray, data: Dataset) -> np.ndarray:
    """A stretch that ends with a full battery lends to the next. Overlapping stretches keep that out of the noise.

    A running mean as long as a stretch leaves 2/3 of the variance of independent rows.
    """
    own = np.median(gains, axis=0)
    if data.grouping.episodes >= FEWEST_EPISODES:
        return np.asarray(own)
    return np.asarray(uniform_filter1d(own, len(own) // STRETCHES + 1, mode="wrap") * math.sqrt(3 / 2))


def _held_together(values: np.ndarray) -> np.ndarray:
    """So that one stray member decides neither the value nor the width."""
    middle = np.median(values)
    reach = STRAY * 1.48 * np.median(np.abs(values - middle))
    return np.asarray(np.clip(values, middle - reach, middle + reach))


def _with_doubts(solution: Solution, model: Replayer, states: np.ndarray, lift: float) -> Solution:
    logged = model.log.now[:, model.columns.inside]
    slack = SLACK / 2 * np.ptp(logged, axis=0)
    outside = float(((states < logged.min(axis=0) - slack) | (states > logged.max(axis=0) + slack)).any(axis=1).mean())
    solution = solution.allowing(
        {Reason.OUTSIDE: Allowance(own=outside * abs(lift)), Reason.MISFIT: Allowance(own=PLANT_MISFIT * abs(lift))}
    )
    if outside > MOST_OUTSIDE:
        message = f"In {outside:.0%} of its steps the candidate takes the plant beyond what the log shows."
        solution = solution.finding(
            warning("outside_data", message, "Log some days in that range, or try a smaller change.")
        )
    if len(logged) < FEWEST_STEPS:
        solution = solution.finding(
            warning("too_little_data", f"Too little data: {len(logged)} steps for a plant.", "Collect more.")
        )
    return solution


def _week(model: Replayer, run: Run, shares: np.ndarray) -> Week:
    """From the middle of the rows that count."""
    log = model.log
    inside = model.columns.inside[:2]
    names = column_names(model.log.source)
    counted = np.flatnonzero(shares)
    rows = counted[max(len(counted) - WEEK, 0) // 2 :][:WEEK]
    paths = {
        names[place] if names else f"observation[{place}]": (log.now[rows, place], run.states[rows, own])
        for own, place in enumerate(inside)
    }
    paths["action"] = batches.as_matrix(log.actions[rows])[:, 0], batches.as_matrix(run.actions[rows])[:, 0]
    return paths | {"reward": (log.rewards[rows], run.rewards[0, rows])}
