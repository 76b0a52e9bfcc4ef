"""How a policy is evaluated: the agent, its methods and trace rules, and the reports.

`gbe_agents.theory` has exact answers on finite problems, `gbe_agents.sb3` the Stable-Baselines3 callback, and
`gbe_agents.d3rlpy` an evaluator for d3rlpy's runs.
"""

import importlib
from types import ModuleType

from gbe_agents.agent import GBEAgent
from gbe_agents.callbacks import BaseCallback, ProgressBarCallback, TensorBoardCallback
from gbe_agents.evaluation import evaluate, evaluate_logs, rank
from gbe_agents.improving.improvement import Improvement, improve
from gbe_agents.improving.policy import TreePolicy
from gbe_agents.linear.eligibility import eligibility_traces
from gbe_agents.linear.gradient.methods import ETD, HTD, TD, TDRC, GTDa, GTDb, ProximalGTD2
from gbe_agents.linear.lstd.method import LSTD
from gbe_agents.neural.critic.method import FQE
from gbe_agents.neural.model.learned import LearnedModel
from gbe_agents.neural.model.method import ModelBased
from gbe_agents.online.horde import Horde
from gbe_agents.online.study import Study
from gbe_agents.online.sweeping import sweep
from gbe_agents.questions.cross_fitting import Learner
from gbe_agents.reports.ranking import Ranking
from gbe_agents.reports.report import Report
from gbe_agents.traces.rules import ABQ, Auto, Bounded, Composite, Constant, Custom, Retrace, TreeBackup
from gbe_agents.traces.targets import td_targets
from gbe_agents.traces.tracing import DivergenceError
from gbe_gym.prediction import Prediction

__all__ = [
    "ABQ",
    "ETD",
    "FQE",
    "HTD",
    "LSTD",
    "TD",
    "TDRC",
    "Auto",
    "BaseCallback",
    "Bounded",
    "Composite",
    "Constant",
    "Custom",
    "DivergenceError",
    "GBEAgent",
    "GTDa",
    "GTDb",
    "Horde",
    "Improvement",
    "LearnedModel",
    "Learner",
    "ModelBased",
    "Prediction",
    "ProgressBarCallback",
    "ProximalGTD2",
    "Ranking",
    "Report",
    "Retrace",
    "Study",
    "TensorBoardCallback",
    "TreeBackup",
    "TreePolicy",
    "eligibility_traces",
    "evaluate",
    "evaluate_logs",
    "improve",
    "rank",
    "sweep",
    "td_targets",
]


def __getattr__(name: str) -> ModuleType:
    if name in ("d3rlpy", "sb3", "theory"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
