"""How a policy is evaluated: the agent, its methods and trace rules, and the reports.

`gbe_agents.theory` has exact answers on finite problems, `gbe_agents.sb3` the Stable-Baselines3 callback, and
`gbe_agents.d3rlpy` an evaluator for d3rlpy's runs.
"""

from typing import TYPE_CHECKING

from gbe_gym.data.exports import lazily

if TYPE_CHECKING:
    from gbe_agents.evaluation import evaluate, evaluate_logs, rank
    from gbe_agents.improving.improvement import Improvement, improve
    from gbe_agents.improving.policy import TreePolicy
    from gbe_agents.neural.critic.method import FQE
    from gbe_agents.neural.model.learned import LearnedModel
    from gbe_agents.neural.model.method import ModelBased
    from gbe_agents.questions.cross_fitting import Learner
    from gbe_agents.reports.ranking import Ranking
    from gbe_agents.reports.report import Report
    from gbe_agents.sweeps.study import Study
    from gbe_agents.sweeps.sweeping import sweep
    from gbe_agents.td.agent import GBEAgent
    from gbe_agents.td.callbacks import BaseCallback, ProgressBarCallback, TensorBoardCallback
    from gbe_agents.td.eligibility import eligibility_traces
    from gbe_agents.td.gradient.algorithms import move
    from gbe_agents.td.gradient.methods import ETD, HTD, TD, TDRC, Algorithm, GTDa, GTDb, ProximalGTD2
    from gbe_agents.td.horde import Horde
    from gbe_agents.td.lstd.method import LSTD
    from gbe_agents.td.targets import q_targets, td_targets
    from gbe_agents.td.traces.rules import ABQ, Auto, Bounded, Composite, Constant, Custom, Retrace, TreeBackup
    from gbe_agents.td.traces.tracing import DivergenceError
    from gbe_gym.prediction import Prediction

__all__ = [
    "ABQ",
    "ETD",
    "FQE",
    "HTD",
    "LSTD",
    "TD",
    "TDRC",
    "Algorithm",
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
    "move",
    "q_targets",
    "rank",
    "sweep",
    "td_targets",
]

# A name's module is imported when the name is first used, so that an agent loads none of the rest.
_NAMES = {
    "gbe_agents.evaluation": "evaluate evaluate_logs rank",
    "gbe_agents.improving.improvement": "Improvement improve",
    "gbe_agents.improving.policy": "TreePolicy",
    "gbe_agents.neural.critic.method": "FQE",
    "gbe_agents.neural.model.learned": "LearnedModel",
    "gbe_agents.neural.model.method": "ModelBased",
    "gbe_agents.questions.cross_fitting": "Learner",
    "gbe_agents.reports.ranking": "Ranking",
    "gbe_agents.reports.report": "Report",
    "gbe_agents.sweeps.study": "Study",
    "gbe_agents.sweeps.sweeping": "sweep",
    "gbe_agents.td.agent": "GBEAgent",
    "gbe_agents.td.callbacks": "BaseCallback ProgressBarCallback TensorBoardCallback",
    "gbe_agents.td.eligibility": "eligibility_traces",
    "gbe_agents.td.gradient.methods": "ETD HTD TD TDRC Algorithm GTDa GTDb ProximalGTD2",
    "gbe_agents.td.gradient.algorithms": "move",
    "gbe_agents.td.horde": "Horde",
    "gbe_agents.td.lstd.method": "LSTD",
    "gbe_agents.td.targets": "q_targets td_targets",
    "gbe_agents.td.traces.rules": "ABQ Auto Bounded Composite Constant Custom Retrace TreeBackup",
    "gbe_agents.td.traces.tracing": "DivergenceError",
    "gbe_gym.prediction": "Prediction",
}
__getattr__, __dir__ = lazily(__name__, _NAMES, "d3rlpy", "sb3", "theory")
