"""Fitting the model: how much history it reads, how long it trains, and what is kept of the log."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gbe_agents.neural.coverage import Coverage
from gbe_agents.neural.log import EncodedLog, Encodings
from gbe_agents.neural.method import CUT_SHORT, NeuralMethod
from gbe_agents.neural.model.description import LogDescription
from gbe_agents.neural.model.dynamics import Dynamics
from gbe_agents.neural.model.effort import Effort
from gbe_agents.neural.model.inputs import Inputs, LoggedSteps
from gbe_agents.neural.model.outcomes import Outcomes
from gbe_agents.neural.model.replay import Replayed, redrawn, replay
from gbe_agents.neural.model.simulator import MEMBERS, Simulator
from gbe_agents.neural.session import Session
from gbe_gym.data.transitions import Transitions

FULL_SIZE = 200_000  # steps, from which on a log gets all the updates
OUTCOME_BATCH = 256  # at most
SHORT_HORIZON = 250  # steps, past which the dynamics get more updates
OUTCOME_SHARE = 0.5  # of those updates, for the rewards
HISTORIES = (0, 2, 4)  # how many earlier steps the networks may read
TRIAL_SHARE = 0.08  # of the updates, for the trial that chooses among those
# A longer history is taken if it cuts the held-out error by this much, in deviations of a step's change. A short fit
# always gains a little from the last step, even where the observation is the whole state, and rollouts lose by it.
LEAST_GAIN = 0.028
LEAST_SHARES = 0.07, 0.45  # of the error, between which that gain is kept
NOISY_SHARE, NOISY_SHARE_WITH_ENDINGS = 0.75, 0.3
MOST_ROUNDS = 3  # each with as many updates as all before it
SMALL_ERROR, STEEP_FALL = 0.05, 1.3
FLAT = 0.02  # a fall in the logarithm of the held-out error, over half of the updates


class HistoryTrial(NamedTuple):
    """How many earlier steps the model reads, and by what share they cut the held-out error."""

    steps: int
    gain: float


@dataclass(frozen=True, eq=False)
class FittedModel:
    """Everything that answers a question. `halfway_error` is the replay's in the middle of the last round."""

    encodings: Encodings
    simulator: Simulator
    coverage: Coverage
    history: HistoryTrial
    replayed: Replayed
    halfway_error: float
    log: LogDescription
    updates: int
    is_settled: bool

    @property
    def noisy_share(self) -> float:
        """The weight of the rollouts with all of the model's noise. The rest have only the system's own.

        Without the noise of what the fit missed, a policy runs more smoothly than it can. But where episodes can end,
        that noise also causes falls that would not happen.
        """
        return NOISY_SHARE_WITH_ENDINGS if self.log.terminations else NOISY_SHARE


def fit(
    data: Transitions,
    method: NeuralMethod,
    effort: Effort,
    horizon: int | None,
    earlier: FittedModel | None,
    session: Session,
) -> FittedModel:
    """Goes on from an earlier fit, where its encodings still suit the data.

    A step's error adds up along a rollout, so a first fit for a long horizon goes on for longer.
    """
    given_updates, width = method.updates, method.width
    log = EncodedLog(data, None, None if earlier is None else earlier.encodings)
    share = min(len(log) / FULL_SIZE, 1)
    usual = max(int(effort.updates * share**0.5), effort.fewest_updates)
    updates = given_updates or usual
    longer = 1.0 if given_updates or earlier else float(np.clip((horizon or 0) / SHORT_HORIZON, 1, effort.longest))
    if earlier is not None and log.keeps(earlier.encodings) and earlier.simulator.dynamics.inputs.serves(log):
        (dynamics, outcomes), history, updates = earlier.simulator, earlier.history, max(updates // 2, 1)
        steps = LoggedSteps(log, dynamics.inputs, session)
        steps.inputs.longest_rest = steps.longest_rest
        if outcomes.sees_last != log.shows_last_observations:
            outcomes = Outcomes(steps, MEMBERS, width, session)
    else:
        steps = LoggedSteps(log, Inputs(log, session), session)
        steps.inputs.longest_rest = steps.longest_rest
        history = _choose_history(
            steps, max(int(TRIAL_SHARE * updates), min(updates, effort.trial_updates)), width, effort, session
        )
        steps.inputs.history = history.steps
        dynamics = Dynamics(steps, MEMBERS, width, session)
        outcomes = Outcomes(steps, MEMBERS, width, session)
    simulator, done = Simulator(dynamics, outcomes), 0
    for _ in range(1 if given_updates else MOST_ROUNDS):
        halfway = _train(simulator, steps, updates, longer, effort, session)
        replayed, halfway_error = replay(simulator, steps, session), replay(halfway, steps, session).error
        done += int(longer * updates)
        is_cut_short = done < CUT_SHORT * usual and simulator.dynamics.late_gain > FLAT and earlier is None
        if is_settled := not (is_cut_short or _still_improves(replayed.error, halfway_error)):
            break
        updates = int(done / longer)
    if session.writer is not None:
        from gbe_agents.reports.plots import replay_figure

        session.writer.figure("model/held_out_episodes", replay_figure(replayed.picture), done)
    return FittedModel(
        encodings=log.encodings,
        simulator=simulator,
        coverage=Coverage(log, session, partial(redrawn, simulator, steps, session)),
        history=history,
        replayed=replayed,
        halfway_error=halfway_error,
        log=LogDescription.of(log),
        updates=done,
        is_settled=is_settled,
    )


def _still_improves(error: float, halfway_error: float) -> bool:
    """Whether the replay's error matters, and fell by much in the second half of the updates."""
    return error > SMALL_ERROR and halfway_error > STEEP_FALL * error


def _train(
    simulator: Simulator, steps: LoggedSteps, updates: int, longer: float, effort: Effort, session: Session
) -> Simulator:
    """The dynamics train so many times `longer`. Returns the simulator as it was halfway through."""
    batch = min(effort.batch, OUTCOME_BATCH)
    jobs: list[Callable[[], Any]] = [
        lambda: simulator.dynamics.fit(steps, int(longer * updates), int(effort.batch * longer**0.25), effort, session),
        lambda: simulator.outcomes.fit(steps, max(int(OUTCOME_SHARE * updates), 2), batch, session),
    ]
    return Simulator(*session.side_by_side(jobs))


def _choose_history(steps: LoggedSteps, updates: int, width: int, effort: Effort, session: Session) -> HistoryTrial:
    """A short fit of one network for each length of history. They differ only in what they are shown."""
    inputs = steps.inputs
    if steps.log.age.max() == 0:
        return HistoryTrial(0, 0.0)
    inputs.history = max(HISTORIES)
    hidden = (inputs.history - np.array(HISTORIES)) * inputs.entry_width
    shown = session.tensor((np.arange(inputs.width) < inputs.width - hidden[:, None]).astype(np.float32))
    trial = Dynamics(steps, len(HISTORIES), width, session)
    scores = trial.train(steps, updates, min(effort.batch, OUTCOME_BATCH), effort.rate, session, shown).scores
    errors, best = np.exp(scores), 0
    for longer in range(1, len(HISTORIES)):
        if errors[best] - errors[longer] > np.clip(LEAST_GAIN, *np.multiply(LEAST_SHARES, errors[best])):
            best = longer
    return HistoryTrial(HISTORIES[best], float(1 - errors[best] / errors[0]))
