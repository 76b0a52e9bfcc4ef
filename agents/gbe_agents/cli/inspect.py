"""`gbe inspect`."""

import json
from typing import Any

import numpy as np

from gbe_agents.checks.alignment import check_alignment
from gbe_agents.checks.hidden_state import TESTED_ROWS, HiddenStateTest
from gbe_agents.checks.independence import check_independence
from gbe_agents.checks.tally import Tally
from gbe_agents.cli import options
from gbe_agents.core.dataset import Dataset
from gbe_agents.inference.evidence import Check, Verdict
from gbe_agents.inference.findings import Finding
from gbe_agents.reports.wording import table, wrapped
from gbe_agents.td.tally import data_warnings
from gbe_gym.data import batches, wild_values
from gbe_gym.data.remarks import worded
from gbe_gym.data.transitions import is_discrete

PLAUSIBLE = "The values are plausible"
COUNTS = ("steps", "episodes", "terminations", "time_limits")


def inspect(
    files: options.Files, column: options.Column = None, ends: options.Ends = None, as_json: options.Json = False
) -> None:
    """Show how a log is read: its columns, each guess with its evidence, and the checks. Run this first."""
    from gbe_gym.logs.others import Others
    from gbe_gym.logs.reader import Log

    log = Log(files, options.load_columns(column), ends, Others(spare=True))
    data, survey = Dataset(log), log.shards()[0].survey
    counts, doubts = _counted(data)
    first, verdicts = data.first, _checks(data)
    checks = [one.check for one in verdicts]
    failures = [one.failure for one in verdicts if one.failure]
    words = first.source.action_labels
    found = {
        "columns": survey.taken,
        "unused": survey.unused,
        "observations": batches.layout(first.observations),
        "actions": "discrete" if is_discrete(first.actions) else list(first.actions.shape[1:]),
        "action_labels": None if words is None else words.tolist(),
        **counts,
        "checks": [check._asdict() for check in checks],
        "notes": worded((remark for remark in data.remarks if remark.kind != "unused"), doubts=False),
        "warnings": worded(data.remarks, doubts=True) + [finding.text for finding in doubts + failures],
    }
    print(json.dumps(found) if as_json else _shown(found))


def _counted(data: Dataset) -> tuple[dict[str, Any], list[Finding]]:
    tally, limits = Tally(), 0
    for chunk in data:
        tally.add(chunk, np.ones(len(chunk)))
        limits += int(np.count_nonzero(chunk.truncated & ~chunk.terminated))
    statistics, checks = tally.statistics, tally.checks
    counts = dict(zip(COUNTS, (statistics.steps, statistics.starts, statistics.terminations, limits), strict=True))
    doubts = [*data_warnings.about_the_order(statistics, checks), *data_warnings.about_the_ratios(statistics, checks)]
    return counts | {"mean_return": statistics.baselines().get("behavior")}, doubts


def _checks(data: Dataset) -> list[Verdict]:
    head = data.first_rows(TESTED_ROWS)
    wild = worded((remark for remark in data.remarks if remark.kind.startswith(wild_values.KIND)), doubts=True)
    values = Check(PLAUSIBLE, "passed", "No observation or reward lies far from the rest, or looks like a code.")
    if wild:
        values = Check(PLAUSIBLE, "failed", " ".join(wild))
    return [Verdict(values), check_alignment(head), Verdict(HiddenStateTest(head).check), check_independence(data)]


def _shown(found: dict[str, Any]) -> str:
    def some(names: list[str]) -> str:
        return ", ".join(names if len(names) <= 8 else [*names[:6], "...", names[-1]])

    def shape(layout: Any) -> str:
        if isinstance(layout, str):
            return layout
        return f"shape {layout}" if layout else "one number"

    rows = [("Columns", ""), *((f"  {field}", some(names)) for field, names in found["columns"].items())]
    rows += [("  not used", ", ".join(found["unused"]) or "none"), ("Contents", "")]
    rows += [(f"  {name}", shape(found[name])) for name in ("observations", "actions")]
    if found["action_labels"]:
        rows.append(("  their labels", some([str(label) for label in found["action_labels"]])))
    rows += [(f"  {name.replace('_', ' ')}", f"{found[name]:,}") for name in COUNTS]
    rows += [] if found["mean_return"] is None else [("  mean return", f"{found['mean_return']:.5g}")]
    remarks = [f"Note: {note}" for note in found["notes"]] + [f"Warning: {text}" for text in found["warnings"]]
    lines = [table(rows), "Checks"]
    for check in found["checks"]:
        is_warned = check["outcome"] == "failed" and any(check["evidence"][:40] in text for text in found["warnings"])
        evidence = "See the warning below." if is_warned else check["evidence"]
        lines.append(wrapped(f"  {check['outcome']}: {check['assumption']}. {evidence}", indent=4))
    return "\n".join(lines + list(map(wrapped, remarks)))
