import ast
import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from hatchling.builders.wheel import WheelBuilder

ROOT = Path(__file__).parents[2]
LAYERS = ["steps", "traces", "methods", "inference", "stream"]
WITHOUT_EXTRAS = """
import sys
sys.modules.update(dict.fromkeys(["torch", "stable_baselines3", "minari", "distributed"]))
"""


def python(code, **options):
    return subprocess.run([sys.executable, "-c", WITHOUT_EXTRAS + code], capture_output=True, text=True, **options)


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_the_wheel_runs_the_readmes_example_without_the_extras(tmp_path):
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    zipfile.ZipFile(wheel).extractall(tmp_path / "site")
    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.DOTALL)[1]
    where = "print(sys.modules['gbe_gym'].__file__, sys.modules['gbe_agents'].__file__)"
    done = python(example + where, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(tmp_path / "site")})
    assert done.stdout.count(str(tmp_path / "site")) == 2, done.stderr
    low, high = map(float, re.search(r"interval +(\S+) to (\S+)", done.stdout).groups())
    assert low < 0.306 < high


@pytest.mark.parametrize(
    ("code", "extra"),
    [("import gbe_agents.sb3", "sb3"), ("import gbe_gym; gbe_gym.logs.read('minari:a-v0')", "minari")],
)
def test_a_missing_extra_gives_the_install_command(code, extra):
    assert f'pip install ".[{extra}]"' in python(code).stderr


def test_imports_run_one_way():
    assert not [n for path in (ROOT / "gbe_gym").rglob("*.py") for n in imports(path) if n.startswith("gbe_agents")]
    package = ROOT / "agents" / "gbe_agents"
    for path in package.rglob("*.py"):
        folder, names = path.relative_to(package).parts[0], [name.split(".") for name in imports(path)]
        if folder in LAYERS:
            used = {name[1] for name in names if name[0] == "gbe_agents"}
            assert used <= set(LAYERS[: LAYERS.index(folder) + 1]), path
        if folder != "sb3":
            assert not {name[0] for name in names} & {"torch", "stable_baselines3"}, path
