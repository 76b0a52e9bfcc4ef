"""The method for logs in which only an episode's first step counts."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import ClassVar

import numpy as np

from gbe_agents.bandit.rewards import Predictions, RewardModel
from gbe_agents.bandit.weighting import DIRECT, ONE, RATIO, SQUARED_ERROR, TERMS, Weighted, terms
from gbe_agents.checks import data_warnings
from gbe_agents.checks.drift import with_drift_checked
from gbe_agents.checks.tally import Tally
from gbe_agents.core.completion import completed
from gbe_agents.core.dataset import Dataset, in_pieces
from gbe_agents.core.estimated_behavior import estimated_behavior
from gbe_agents.core.method import Method
from gbe_agents.core.question import Question
from gbe_agents.inference.allowances import for_rare_outcomes
from gbe_agents.inference.estimate import Estimate
from gbe_agents.inference.evidence import COVERAGE, Verdict
from gbe_agents.inference.groups import COUNT, PERIODS, with_positions
from gbe_agents.inference.intervals import GROUPS
from gbe_agents.inference.ledger import Ledger
from gbe_gym.data import batches
from gbe_gym.data.regression import cells_of
from gbe_gym.data.transitions import Transitions, is_discrete, select, weights_of, with_columns
from gbe_gym.features.defaults import look_like_images

ROWS_AT_ONCE = 2**15
ROWS_PER_CELL, LEAST_REWARDED = 20, 0.05  # of a table that counting serves as well
FEWEST_EFFECTIVE_ROWS = 20
SEVERAL_STEPS = "The bandit method is for logs in which each episode is one step, or for gamma=0 or horizon=1."


class Bandit(Method):
    """Boosted trees predict the rewards, and importance weights correct them."""

    _name: ClassVar[str] = "bandit"

    def _refusal(self, data: Dataset, question: Question) -> str | None:
        first = data.first
        if question.features is not None or question.trace is not None or not isinstance(question.start, str):
            return "The bandit method takes no features, trace or start observations."
        for policy in question.policies.values():
            if not policy.has_ratio:
                return policy.why_no_ratio()
        if first.behavior_probs is None and not is_discrete(first.actions):
            return "The bandit method needs behavior_probs, unless the actions are discrete."
        if look_like_images(batches.shapes(first.observations)):
            return "The observations look like images. Flatten them, or pass features and leave out the method."
        chunks = data if data.repeatable else [data.first_rows()]
        return None if looks_one_step_ahead(question) or all(one.terminated.all() for one in chunks) else SEVERAL_STEPS

    def _estimate(self, data: Dataset, question: Question) -> dict[str, Estimate]:
        data = _first_steps(data, question)
        if data.first.behavior_probs is None:
            question = replace(question, behavior=estimated_behavior(data, question))
        sample = data.first_rows()
        model = RewardModel(sample, np.arange(len(sample)), question.seed or 0)
        tallies = {name: Tally() for name in question.targets}
        products = {name: np.zeros((TERMS, TERMS)) for name in tallies}
        sums = {name: np.zeros((PERIODS, COUNT, TERMS)) for name in tallies}
        for chunk, positions in with_positions(in_pieces(data, ROWS_AT_ONCE)):
            predictions, weights = Predictions(model, chunk, positions.rows), weights_of(chunk)[:, None]
            places = data.grouping.periods(positions), data.grouping.groups(chunk, positions)
            for name, policy in question.targets.items():
                own = completed(chunk, question.about(name))
                tallies[name].add(own, np.zeros(len(own)))
                taken, direct = predictions.taken, predictions.under(policy)
                if direct is None:  # a constant is all that the ratios alone can correct
                    taken = direct = np.full(len(own), model.mean)
                table = terms(np.asarray(own.target_probs) / own.behavior_probs, own.rewards, taken, direct)
                products[name] += table.T @ (weights * table)
                np.add.at(sums[name], places, weights * table)
        return {name: _judged(products[name], sums[name], tallies[name], data, question) for name in tallies}


def counting_serves(head: Transitions) -> bool:
    """Whether a few contexts recur so often, with rewards so common, that their plain means cannot be bettered."""
    if not is_discrete(head.actions) or (batches.flatten(head.observations) % 1).any():
        return False
    cells = cells_of(np.column_stack([batches.flatten(head.observations), head.actions])).max() + 1
    return bool(cells * ROWS_PER_CELL <= len(head) and np.mean(head.rewards != 0) >= LEAST_REWARDED)


def looks_one_step_ahead(question: Question) -> bool:
    return question.horizon == 1 or question.gamma == 0


def _first_steps(data: Dataset, question: Question) -> Dataset:
    """The rows that count, each as an episode of its own."""

    def chosen(chunks: Iterable[Transitions]) -> Iterator[Transitions]:
        for chunk, positions in with_positions(chunks):
            if not (looks_one_step_ahead(question) or chunk.terminated.all()):
                raise ValueError(f"{chunk.source.where(0)} and on: not every row terminates. {SEVERAL_STEPS}")
            if question.is_about_episode_starts and looks_one_step_ahead(question):
                chunk = select(chunk, np.flatnonzero(positions.steps == 0))
            ones = np.ones(len(chunk), bool)
            yield with_columns(chunk, terminated=ones, truncated=~ones, episode_starts=ones)

    if not data.repeatable:
        data.whole()
    return data.mapped(chosen)


def _judged(products: np.ndarray, sums: np.ndarray, tally: Tally, data: Dataset, question: Question) -> Estimate:
    statistics, estimated, total = tally.statistics, question.behavior is not None, products[ONE, ONE]
    found, ledger = Weighted.of(products / total), Ledger(data.grouping)
    ledger.errors, ledger.weights = sums[..., :DIRECT] @ found.slopes[:DIRECT] / total, sums[..., RATIO].sum(axis=1)
    ledger.starts = ledger.rows = sums[..., ONE].sum(axis=0)
    ledger.start_values = found.share * sums[..., DIRECT].sum(axis=0)
    effective = statistics.steps * products[ONE, RATIO] ** 2 / (total * products[RATIO, RATIO] or 1)
    contributions, pooled = ledger.contributions(), products[ONE, SQUARED_ERROR] / total / max(effective, 1)
    covered = Verdict.passed(COVERAGE, f"The weights amount to {effective:,.0f} rows.")
    if effective < FEWEST_EFFECTIVE_ROWS:
        message = f"The behavior rarely takes the target's actions, so the value rests on about {effective:.0f} rows."
        covered = Verdict.failed(
            COVERAGE, "poor_overlap", message, "Collect more data, with a behavior closer to the target."
        )
    estimate = Estimate(
        method=Bandit._name,
        value=found.value,
        contributions=contributions,
        allowances=for_rare_outcomes(pooled, contributions[GROUPS], effective),
        steps=statistics.steps,
        episodes=statistics.starts,
        possible=statistics.limits.possible(),
        size=max(abs(statistics.baselines()["behavior"]), statistics.limits.least_size),
        findings=[
            *data_warnings.about_the_amount(statistics, tally.checks, True, 0, "a model of the rewards"),
            *data_warnings.about_the_ratios(statistics, tally.checks, estimated=estimated),
            *[data_warnings.ESTIMATED] * estimated,
        ],
        baselines=statistics.baselines(sampling=False) | found.baselines,
        correction=found.value - found.baselines["direct"],
    ).judged(covered)
    return with_drift_checked(data_warnings.allowing_for_missing_ratio(estimate, statistics, 1), ledger)
