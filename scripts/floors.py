"""Print the lowest version that pyproject.toml allows of each library, as constraints for pip."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
for requirements in (project["dependencies"], *project["optional-dependencies"].values()):
    for name, _, floor in (requirement.partition(">=") for requirement in requirements):
        if floor and name != "torch":  # the dev extra pins it
            print(f"{name.partition('[')[0]}=={floor}")
