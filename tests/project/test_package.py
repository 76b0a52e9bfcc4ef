import ast
import os
import subprocess
import sys
import zipfile
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest
from hatchling.builders.wheel import WheelBuilder

from scripts import manual

ROOT = Path(__file__).parents[2]
ORDER = """
archives inference reports td theory sweeps core checks needs regression nuisance inputs tables linear neural seam
behavior questions verification choice answering evaluation improving sb3 d3rlpy cli
"""
LAYERS = [[part] for part in ORDER.split()]
GYM_LAYERS = [["data"], ["policies", "features"], ["problem", "prediction"], ["collection"], ["envs", "logs"]]
NETWORKS = {"torch", "stable_baselines3"}
WITHOUT_EXTRAS = """
import sys
from importlib.machinery import PathFinder

class Without(PathFinder):
    @classmethod
    def find_spec(cls, name, *rest):
        is_extra = name in ("torch", "stable_baselines3", "minari", "distributed")
        return None if is_extra else super().find_spec(name, *rest)

sys.meta_path[sys.meta_path.index(PathFinder)] = Without
"""


def python(code, **options):
    return subprocess.run([sys.executable, "-c", WITHOUT_EXTRAS + code], capture_output=True, text=True, **options)


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_the_wheel_runs_the_readmes_examples_without_the_extras(tmp_path):
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    zipfile.ZipFile(wheel).extractall(tmp_path / "site")
    agent, _, ranking = manual.examples(ROOT / "README.md")  # the second is SB3's
    example = f"{agent.code}{ranking.code}"
    where = "print(sys.modules['gbe_gym'].__file__, sys.modules['gbe_agents'].__file__)"
    done = python(example + where, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(tmp_path / "site")})
    assert done.stdout.count(str(tmp_path / "site")) == 2, done.stderr
    assert manual.agrees(agent.shown + ranking.shown, done.stdout.rpartition("\n" + str(tmp_path))[0].rstrip() + "\n")
    assert (tmp_path / "decision.html").exists()


@pytest.mark.parametrize(
    ("code", "extra"),
    [("import gbe_agents.sb3", "sb3"), ("import gbe_gym; gbe_gym.logs.read('minari:a-v0')", "minari")],
)
def test_a_missing_extra_gives_the_install_command(code, extra):
    assert f'pip install ".[{extra}]"' in python(code).stderr


@pytest.mark.parametrize(("package", "layers"), [("gbe_gym", GYM_LAYERS), ("agents/gbe_agents", LAYERS)])
def test_imports_run_one_way(package, layers):
    """A folder imports those of earlier layers, and none beside it."""
    folder, depths = ROOT / package, {part: depth for depth, layer in enumerate(layers) for part in layer}
    for path in set(folder.rglob("*.py")) - {folder / "__init__.py"}:
        own, names = path.relative_to(folder).parts[0].removesuffix(".py"), [n.split(".") for n in imports(path)]
        used = {name[1] for name in names if name[0] == folder.name and name[1:]} - {own}
        assert all(depths[part] < depths[own] for part in used), path
        allowed = {folder.name} | {"neural": {"torch"}, "sb3": NETWORKS, "policies": NETWORKS}.get(own, set())
        allowed |= {"stable_baselines3"} if path.name == "sb3_callbacks.py" else set()  # loaded only to run its own
        assert {name[0] for name in names} & {"torch", "stable_baselines3", "gbe_agents"} <= allowed, path


def test_the_paper_imports_none_of_evaluation():
    """Directly or through others, and also inside functions."""
    graph, reached = import_graph(), set()
    waiting = {module for module in graph if module.startswith("gbe_agents.td")}
    while waiting:
        reached |= waiting
        waiting = set().union(*(graph[module] for module in waiting)) - reached
    parts = {".".join(module.split(".")[:2]) for module in reached}
    ours = {part.removeprefix("gbe_agents.") for part in parts if part.startswith("gbe_agents.")}
    assert ours == {"td", "inference", "reports", "archives"}
    assert "gbe_gym.logs" not in parts


def test_the_readmes_first_example_loads_the_core_alone(tmp_path):
    count = "ours = [one for name, one in sys.modules.items() if name.startswith('gbe_')]\n"
    count += "print(sum(len(open(one.__file__, 'rb').readlines()) for one in ours))"
    printed = python(manual.examples(ROOT / "README.md")[0].code + count, cwd=tmp_path).stdout
    assert int(printed.split()[-1]) <= 10_500


def import_graph():
    """Each module's imports, those inside functions and those for type checking included."""
    paths = {
        ".".join(path.relative_to(root).with_suffix("").parts).removesuffix(".__init__"): path
        for root, package in ((ROOT, "gbe_gym"), (ROOT / "agents", "gbe_agents"))
        for path in (root / package).rglob("*.py")
    }
    return {
        module: {name if name in paths else name.rpartition(".")[0] for name in imports(path)} & paths.keys() - {module}
        for module, path in paths.items()
    }


def test_no_modules_import_each_other_in_a_circle():
    graph = import_graph()
    assert "gbe_agents.td.counts.values" in graph["gbe_agents.td.solving"]  # inside a function
    TopologicalSorter(graph).prepare()
    graph["gbe_agents.td.method"].add("gbe_agents.td.lstd.method")
    with pytest.raises(CycleError):
        TopologicalSorter(graph).prepare()


def test_a_linear_answer_does_not_import_torch():
    code = "import sys, gbe_agents.cli as cli; cli.main('evaluate GBEToy-v0 --steps 999'.split()); print(*sys.modules)"
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.split()
    assert "lstd" in printed and "torch" not in printed
