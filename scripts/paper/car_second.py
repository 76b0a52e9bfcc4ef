"""Section 4.2.2, second experiment: constant lambda and constrained LSTD on Mountain Car."""

from typing import Any

from gbe_agents import LSTD, Bounded, Constant, Retrace
from scripts.paper import common

SCHEMES: dict[str, tuple[Any, ...]] = {
    "Retrace": (Retrace(),),
    **{f"lambda {lam}": (Constant(lam),) for lam in (0, 0.3, 0.5, 0.7, 0.9, 1)},
    **{f"constrained {lam}": (Constant(lam), LSTD(clip=50)) for lam in (0.3, 0.5, 0.7, 0.9, 1)},
    **{f"C={bound}": (Bounded(bound),) for bound in (25, 50, 125, 200, 300)},
}
GROUPS = [["Retrace", "lambda 0.5", "lambda 0.7", "constrained 0.7"], ["Retrace", "constrained 1", "C=125", "C=300"]]


def run(study: common.Study) -> None:
    common.final_errors(study, SCHEMES, "car_second_errors")
    groups = [{label: SCHEMES[label] for label in group} for group in GROUPS]
    curves = common.error_curves(study, groups, 600_000, "car_second_time")
    study.record(
        "constrained 1 stays ahead of Retrace from step", common.overtakes(curves["constrained 1"], curves["Retrace"])
    )


if __name__ == "__main__":
    run(common.Study())
