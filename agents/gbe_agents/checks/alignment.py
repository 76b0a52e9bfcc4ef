"""The check that a log's rewards and actions stand in the rows of their own steps."""

import numpy as np

from gbe_agents.inference.evidence import ALIGNED, Verdict
from gbe_agents.inference.findings import note
from gbe_gym.data.alignment import Misalignment, misalignments
from gbe_gym.data.episodes import boundaries
from gbe_gym.data.transitions import Transitions

DELAYS = (("rewards", 1), ("actions", -1))


def check_alignment(head: Transitions, reads_history: bool = False) -> Verdict:
    """A method that `reads_history` is right under a real delay, so what looks like one gets a note alone."""
    goes_on = np.append(~boundaries(head, None).cuts[1:], False)
    found = misalignments(head.observations, head.actions, head.rewards, goes_on)
    if found is None:
        return Verdict.untested(ALIGNED, "Too few rows have a row on either side in their episode.")
    if doubts := [
        _doubt(one, head.source.given_columns or {}) for one in found if one.field not in head.source.aligned
    ]:
        messages, cures = zip(*doubts, strict=True)
        verdict = Verdict.failed(ALIGNED, "out_of_step", " ".join(messages), " ".join(cures))
        if reads_history and all((one.field, one.lag) in DELAYS for one in found):
            message = f"{' '.join(messages)} That is taken for a real delay, which the model has learned."
            return verdict._replace(failure=note("out_of_step", message, " ".join(cures)))
        return verdict
    if found:
        return Verdict.passed(ALIGNED, f"The rows are as you gave them, so this is a real delay: {found[0].evidence}.")
    return Verdict.passed(ALIGNED, "No neighbouring row's step explains the rewards or the actions far better.")


def _doubt(found: Misalignment, given_columns: dict[str, str]) -> tuple[str, str]:
    """The message and the cure."""
    field, name = found.field, given_columns.get(found.field, "")
    is_like_a_delay = (field, found.lag) in DELAYS
    cause = "the system itself has a delay" if is_like_a_delay else "something hidden links the steps"
    moved = f"{name}[t{found.lag:+}]"
    return (
        f"The {field} may be logged one row {'late' if found.lag > 0 else 'early'}: {found.evidence}.",
        f"If the log is out of step, pass --column '{field}={moved}', or columns={{'{field}': '{moved}'}}. "
        f"If {cause}, the rows are right: say so with '{name}[t]' there.",
    )
