"""A study as TensorBoard runs, one for each setting, with its hyperparameters."""

import re
from pathlib import Path

import numpy as np

from gbe_agents.reports.events import TensorBoardWriter
from gbe_agents.sweeps.study import Study
from gbe_gym.data.files import PathLike


def write_runs(study: Study, folder: PathLike) -> None:
    for number, (label, errors) in enumerate(study.errors.items()):
        words = re.sub(r"[^\w.=-]+", "_", str(label)).strip("_")[:80]
        writer = TensorBoardWriter(Path(folder, f"{number}_{words}"))
        mean = errors.mean(axis=0)
        is_finite = np.isfinite(mean)
        writer.hyperparameters(study._hyperparameters(label) | {"diverged": not is_finite.all()})
        writer.curve("error", study.steps[is_finite].tolist(), mean[is_finite].tolist())
        if is_finite.all():
            writer.scalars({"mean_error": float(mean.mean())}, int(study.steps[-1]))
        writer.close()
