"""Every experiment in turn: python -m scripts.paper [FOLDER]"""

import importlib
import sys
import time
from pathlib import Path

from scripts.paper import EXPERIMENTS
from scripts.paper.common import Study

study, start = Study(*map(Path, sys.argv[1:2])), time.perf_counter()  # type: ignore[arg-type]
for number, name in enumerate(EXPERIMENTS, 1):
    print(f"[{number}/{len(EXPERIMENTS)}] {name}", flush=True)
    importlib.import_module(f"scripts.paper.{name}").run(study)
print(f"The figures are in {study.folder}. That took {time.perf_counter() - start:.0f} seconds.")
