"""When a log is a plant's, and a plant's model that is kept. Importing it does not import torch."""

from dataclasses import replace
from functools import partial

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from gbe_agents.core.dataset import Dataset
from gbe_agents.core.exogenous import exogenous_places
from gbe_agents.core.fit import Fit
from gbe_agents.core.question import Question
from gbe_agents.inference.groups import positions_of
from gbe_agents.neural.plant.columns import MOST_COLUMNS
from gbe_agents.neural.plant.model import PlantLog, Replayer
from gbe_gym.data import batches

FEWEST_STEPS = 100


def is_plant(data: Dataset, question: Question) -> bool:
    return question.average or bool(exogenous_places(data.first.source))


def plant_refusal(data: Dataset, question: Question) -> str | None:
    head = data.first_rows()
    if not question.is_about_episode_starts or callable(question.gamma):
        return (
            "A plant's model replays the log from its own rows, under one discount. Leave out start, and pass "
            "gamma as a number."
        )
    if head.terminated.any() and (question.average or np.ptp(positions_of(head).ages[head.terminated])):
        return (
            "These episodes end by themselves, so the log cannot be replayed under other actions. Leave out "
            "exogenous, or use LSTD()."
        )
    if batches.flatten(head[:1].observations).size > MOST_COLUMNS:
        return f"A plant's model takes up to {MOST_COLUMNS} columns. Name fewer."
    if len(head) - head.terminated.sum() < FEWEST_STEPS:
        return f"Too little data: {len(head)} steps, and a plant's model needs thousands. Collect more."
    return None


def fit_plant(data: Dataset, question: Question, updates: int | None) -> "Replayer":
    from gbe_agents.neural.plant.fitting import fitted
    from gbe_agents.neural.session import open_session

    with open_session(question) as session:
        return fitted(data.whole(), updates, question.formula is None, session)


def plant_fit(model: "Replayer", data: Dataset, question: Question) -> Fit:
    """Other data than the model's own are replayed in their place."""
    from gbe_agents.neural.plant.fit import PlantFit

    log, own = PlantLog.of(data.whole()), model.log
    words = [(one.source.observation_names, one.now.shape[1], str(one.source.action_labels)) for one in (own, log)]
    if words[0] != words[1]:
        raise ValueError(
            f"The model was fitted on other columns or actions ({', '.join(words[0][0])}). Fit one on these data."
        )
    return PlantFit(replace(model, log=log), data, question)


def plant_env(model: "Replayer") -> gym.Env:
    from gbe_agents.neural.plant.environment import PlantEnv

    return gym.make(EnvSpec("LearnedPlant", partial(PlantEnv, model)))
