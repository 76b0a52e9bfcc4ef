"""The claims that the paper reads off single runs of Mountain Car, judged by the means of ten."""

import numpy as np

from gbe_agents import LSTD, Bounded, Constant, Retrace
from scripts.paper import common

EARLY, LATE, CAPS = 90_000, 300_000, (1.5, 3)
SCHEMES = {
    "Retrace": (Retrace(),),
    **{f"C={bound}": (Bounded(bound),) for bound in (25, 125, 300)},
    **{f"C:{pair}": (common.composite(*pair),) for pair in [(125, 0), (125, 25)]},
    "constrained LSTD(1)": (Constant(1), LSTD(clip=50)),
}
VARIATIONS = {
    **{f"C=125, beta {beta}": Bounded(125, beta) for beta in (1, 0.7)},
    **{f"Retrace, beta {beta}": Retrace(beta) for beta in (1, 0.9, 0.7)},
    **{f"K={cap}, C=50": Retrace(0.9, cap, 50) for cap in (1.5, 2, 2.5, 3)},
}


def run(study: common.Study) -> None:
    curves, gains, varied = [], [], []
    for seed in study.seeds("car_seeds"):
        early, late = (common.car_data(study.steps(steps), seed) for steps in (EARLY, LATE))
        curves.append([common.error_curve(early, *scheme) for scheme in SCHEMES.values()])
        errors = [[common.car_error(common.car_values(late, Retrace(0.9, cap, c))) for c in (50, 125)] for cap in CAPS]
        gains.append(-np.diff(errors)[:, 0])
        logs = early[: len(early) // 3], late
        varied.append(
            [[common.car_error(common.car_values(log, rule)) for log in logs] for rule in VARIATIONS.values()]
        )
    length = min(len(one[0]) for one in curves)
    means = dict(zip(SCHEMES, np.mean([np.array(one)[:, :length] for one in curves], axis=0), strict=True))
    figure, (axes,) = common.panels(1, 1, 7, 4)
    for label, curve in means.items():
        axes.plot(common.EVERY * np.arange(1, length + 1) / 1000, curve, linewidth=1, label=label)
        if label != "Retrace":
            study.record(f"{label} stays ahead of Retrace from step", common.overtakes(curve, means["Retrace"]))
    axes.set(xlabel="thousands of effective steps", ylabel="mean approximation error", ylim=(14, 32))
    axes.legend(fontsize=8)
    study.save(figure, "car_seeds")
    for label, errors in zip(VARIATIONS, np.mean(varied, axis=0), strict=True):
        study.record(f"{label}: error after 30,000 steps, and after 300,000", errors)
    for cap, gain in zip(CAPS, np.transpose(gains), strict=True):
        study.record(
            f"K={cap}: gain of C=125 over C=50, standard error", (gain.mean(), gain.std(ddof=1) / len(gain) ** 0.5)
        )


if __name__ == "__main__":
    run(common.Study())
