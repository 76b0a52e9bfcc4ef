"""The names in a saved file, and the classes and attributes that they stand for today.

Renaming a class or an attribute changes the right-hand sides alone. To change a name on the left, or what a field
means, raise `VERSION`, add to `migrations.MIGRATIONS`, and add saved agents of the new version to the tests' data.
"""

from dataclasses import dataclass
from typing import Any

from gbe_agents.archives import record
from gbe_agents.td.counts.learner import CountsLearner
from gbe_agents.td.counts.sums import TransitionCounts
from gbe_agents.td.gradient.history import Period, WeightHistory
from gbe_agents.td.gradient.methods import ETD, HTD, TD, TDRC, Algorithm, GTDa, GTDb, ProximalGTD2
from gbe_agents.td.gradient.step_sizes import StepFactors
from gbe_agents.td.gradient.traces import StreamTraces
from gbe_agents.td.gradient.weights import GradientWeights
from gbe_agents.td.lstd.blocks import Block
from gbe_agents.td.lstd.method import LSTD
from gbe_agents.td.lstd.sums import LSTDSums
from gbe_agents.td.stream.run import Run, StreamState
from gbe_agents.td.tally.behavior_returns import BehaviorReturns
from gbe_agents.td.tally.limits import Limits
from gbe_agents.td.tally.log_checks import EpisodeProgress, LogChecks
from gbe_agents.td.tally.sample import Sample
from gbe_agents.td.tally.statistics import EpisodeStatistics, OpenEpisode
from gbe_agents.td.traces import rules
from gbe_agents.td.traces.coefficients import TraceState
from gbe_gym import policies
from gbe_gym.data.episodes import Tail
from gbe_gym.data.remarks import Remark
from gbe_gym.data.source import Source
from gbe_gym.data.transitions import Transitions
from gbe_gym.envs.mountain_car import PumpEnergy
from gbe_gym.features import smooth, tabular, tiles

VERSION = 4


@dataclass
class SavedTask:
    """What a file keeps of a task. Its policies are as the user gave them."""

    features: Any
    gamma: Any
    target: Any
    behavior: Any
    values: str
    interest: Any
    true_values: Any
    borrowed: tuple[str, ...]


class Earlier:
    """The fields of a record that today's files do not have. `earlier_runs.py` reads them."""

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(name)


_GRADIENT = "step_size x_step_size radius average theta0"
RECORDS = {
    "Task": record(SavedTask, "features gamma target behavior values interest true_values borrowed"),
    "Learned": record(
        Run,
        "features rule learner sample source stride streams position own_problem returns actions fitted_rows",
        tally="statistics",
        audit="log_checks",
    ),
    "Returns": record(BehaviorReturns, "sums size traces firsts"),
    "Stream": record(StreamState, "tail episode", trail="progress"),
    "Tally": record(
        EpisodeStatistics,
        "vectors episodes steps starts terminations rewarded with_ratios ratio_sum ratio_squares true_starts true_sum "
        "limits",
    ),
    "Limits": record(Limits, "min_reward max_reward min_onward max_onward min_discount max_discount"),
    "OpenEpisode": record(OpenEpisode, "ratio discount plain_return weighted_return steps"),
    "Audit": record(LogChecks, "counts places findings lengths"),
    "Trail": record(EpisodeProgress, "length truncated_at"),
    "End": record(Tail, "digest ended"),
    "Sample": record(Sample, "keys observations"),
    "TraceState": record(TraceState, "columns values gain limit memories"),
    "Source": record(Source, "name rows first_row observation_start action_start assumed_start remarks"),
    "Remark": record(Remark, "kind text rows doubt"),
    "LSTD": record(LSTD, "clip ridge"),
    "Sums": record(LSTDSums, "clip ridge width rungs gram size closed current buffer totals counts traces"),
    "Block": record(Block, "matrices vectors totals counts"),
    "Table": record(CountsLearner, "ladder counts"),
    "Counts": record(TransitionCounts, "parts"),
    "GTDa": record(GTDa, _GRADIENT),
    "GTDb": record(GTDb, _GRADIENT),
    "TDRC": record(TDRC, f"{_GRADIENT} beta"),
    "ETD": record(ETD, f"{_GRADIENT} beta bound"),
    "HTD": record(HTD, _GRADIENT),
    "ProximalGTD2": record(ProximalGTD2, _GRADIENT),
    "TD": record(TD, _GRADIENT),
    "Algorithm": record(Algorithm, f"{_GRADIENT} update beta"),
    "Lanes": record(
        GradientWeights, "method vectors scalars default_steps traces", pace="step_factors", course="history"
    ),
    "LaneTraces": record(StreamTraces, "links values support next_features memories"),
    "Pace": record(StepFactors, "gain share relapses recent"),
    "Course": record(WeightHistory, "shortest stages since last"),
    "Period": record(Period, "theta residual sums"),
    "Constant": record(rules.Constant, "lam"),
    "Bounded": record(rules.Bounded, "bound beta"),
    "Retrace": record(rules.Retrace, "beta cap bound"),
    "TreeBackup": record(rules.TreeBackup, "lam"),
    "ABQ": record(rules.ABQ, "psi"),
    "Custom": record(rules.Custom, "lam memory initial"),
    "Composite": record(rules.Composite, "partition rules"),
    "Auto": record(rules.Auto),
    "Ladder": record(rules.Ladder, "bounds"),
    "OneHot": record(tabular.OneHot, "n start"),
    "Aggregation": record(tabular.Aggregation, "groups"),
    "Lookup": record(tabular.Lookup, "table"),
    "Catalogue": record(tabular.Catalogue, "entries"),
    "TileCoding": record(tiles.TileCoding, "cuts"),
    "Standardizer": record(smooth.Standardizer, "categories centre scale"),
    "RadialBasis": record(smooth.RadialBasis, "standardizer centres width"),
    "RandomFourier": record(smooth.RandomFourier, "standardizer frequencies phases"),
    "Fixed": record(policies.Fixed, "probabilities"),
    "EpsilonGreedy": record(policies.EpsilonGreedy, "action n_actions epsilon"),
    "PumpEnergy": record(PumpEnergy),
    # Only versions 1 to 3 have the rest.
    "Run": record(
        Earlier,
        "features rule learner sample source stride lanes position own_problem journal example returns tally audit",
    ),
    "Lane": record(Earlier, "trace tail episode trail"),
    "Tail": record(Earlier, "next_observation ended"),
    "Journal": record(Earlier, "parts stretches"),
    "Weights": record(Earlier, "vectors scalars default_step moments pending pace course"),
    "Emphatic": record(Earlier, "rule"),
    "Hybrid": record(Earlier, "rule"),
    "Transitions": record(
        Transitions,
        "observations actions rewards next_observations terminated truncated behavior_probs target_probs discounts "
        "episode_starts",
        _source="source",
    ),
}
