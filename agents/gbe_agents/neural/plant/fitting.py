"""Fitting a plant: each structure gets a linear fit, and they compete on stretches that are held out."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gbe_agents.neural.plant.columns import Columns
from gbe_agents.neural.plant.model import Logged, PlantLog, Replayer, Rival
from gbe_agents.neural.plant.regression import MEMBERS, UPDATES, Regression, held_out_errors, linear, with_network
from gbe_agents.neural.plant.structures import Past, Structure, competing
from gbe_agents.neural.plant.unusual import unusual_rows
from gbe_agents.neural.session import Session
from gbe_gym.data.sampling import sample_of
from gbe_gym.data.transitions import Transitions

BURN_IN = 120  # steps of a run, before which its running means still show where they began
MOST_FITTED = 60_000
CLEARLY_WORSE = 2.0  # standard errors of the gap in held-out error, over the stretches
LEAST_GAIN = 0.02  # in the logarithm of that error, for which a structure is preferred to a plainer one


class _Problem(NamedTuple):
    """One regression's rows. Its `sure` first inputs always stay, and its `paired` first ones may be multiplied."""

    inputs: np.ndarray
    targets: np.ndarray
    sure: int
    paired: int


class _Entry(NamedTuple):
    """`losses` has the logarithm of the held-out error in each group of stretches, summed over the targets."""

    structure: Structure
    problems: list[_Problem]
    fits: list[Regression]
    losses: np.ndarray

    @property
    def rival(self) -> Rival:
        return Rival(self.structure, self.fits[0], self.fits[1] if len(self.fits) > 1 else None)

    def is_clearly_worse_than(self, other: "_Entry") -> bool:
        gaps = self.losses - other.losses
        return bool(gaps.mean() > max(CLEARLY_WORSE * gaps.std() / np.sqrt(len(gaps)), LEAST_GAIN))


def fitted(data: Transitions, updates: int | None, learns_rewards: bool, session: Session) -> Replayer:
    """Return the plainest structure that none clearly beats, with a network where that gains."""
    columns = Columns.of(data)
    log = PlantLog.of(data)
    rows = _usable_rows(log)
    groups = log.stretches[rows] % (MEMBERS - 1)
    entries = []
    for structure in competing(columns.coded(log.actions[:1]).shape[1]):
        problems = _problems(Logged.of(columns, log, structure), structure, log, rows)[: 1 + learns_rewards]
        fits = [linear(inputs, targets, groups, sure, paired) for inputs, targets, sure, paired in problems]
        errors = [held_out_errors(fit, *problem[:2], groups) for fit, problem in zip(fits, problems, strict=True)]
        entries.append(_Entry(structure, problems, fits, np.log(np.hstack(errors)).sum(axis=1)))
    unbeaten = [one for one in entries if not any(one.is_clearly_worse_than(other) for other in entries)]
    best = (unbeaten or entries)[0]
    fits = [
        _with_network(*pair, groups, updates or UPDATES, session) for pair in zip(best.fits, best.problems, strict=True)
    ]
    structure, dynamics, rewards = best._replace(fits=fits).rival
    rivals = [one.rival for one in unbeaten if one is best or not np.allclose(one.losses, best.losses)]
    return Replayer(columns, log, dynamics, rewards, structure, rivals)


def _usable_rows(log: PlantLog) -> np.ndarray:
    """After unusual rows, the running means need as long to recover as after a start."""
    burn_in = int(min(BURN_IN, log.ages.mean() // 4))
    is_disturbed = np.convolve(unusual_rows(log), np.ones(burn_in + 2))[1 : len(log.ages) + 1] > 0
    return np.asarray(sample_of(np.flatnonzero(log.is_whole & (log.ages >= burn_in) & ~is_disturbed), MOST_FITTED))


def _problems(logged: Logged, structure: Structure, log: PlantLog, rows: np.ndarray) -> list[_Problem]:
    """Return those of the next state and of the reward."""
    states, coded, outside = (part[rows] for part in logged[:3])
    past = Past(*(part[rows] for part in logged.past))
    changes = logged.changes[rows]
    sure = states.shape[1] + coded.shape[1]
    present = sure + outside.shape[1] // 2
    paying = structure.reward_inputs(states, coded, outside, past, states + changes)
    return [
        _Problem(structure.step_inputs(states, coded, outside, past), changes, sure, present),
        _Problem(paying, log.rewards[rows, None], 0, present + states.shape[1]),
    ]


def _with_network(fit: Regression, problem: _Problem, groups: np.ndarray, updates: int, session: Session) -> Regression:
    """The network sees only as much of the past as the linear fit needs."""
    places = np.arange(len(fit.scale))
    is_seen = (places < problem.paired) | np.isin(places + 1, fit.terms)
    fit = replace(fit, scale=np.where(is_seen, fit.scale, np.inf))
    return with_network(fit, problem.inputs, problem.targets, groups, updates, session)
