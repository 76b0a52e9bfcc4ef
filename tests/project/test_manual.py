import re

import nbformat
import pytest
from nbclient import NotebookClient

from scripts import manual
from scripts.manual import PAGES, ROOT
from tests.project.test_docstrings import PUBLIC


@pytest.mark.filterwarnings("ignore:Off-policy evaluation")
@pytest.mark.parametrize("page", [page for page in PAGES if manual.examples(page)], ids=lambda page: page.name)
def test_a_pages_examples_print_what_it_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for example, printed in manual.run(page, slow=False):
        assert manual.agrees(example.shown, printed), printed


def test_a_stale_output_is_noticed():
    assert manual.agrees("value 0.301 of 1,200", "value  0.3 of 1,201")
    assert not (manual.agrees("value 0.3", "value 0.5") or manual.agrees("passed", "failed"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_example_is_skipped_in_silence(page):
    """`console` blocks install or start something, and `text` blocks are formulas."""
    blocks = re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)
    assert {language for language, _ in blocks} <= {"python", "sh", "output", "console", "text", "diff"}
    commands = [line for language, code in blocks if language == "console" for line in code.splitlines()]
    assert all(line.startswith(("pip ", "make ", "tensorboard ")) for line in commands)


def test_the_notebook_is_the_tutorial_and_runs_in_a_kernel(tmp_path):
    book = nbformat.read(manual.TUTORIAL.with_suffix(".ipynb"), 4)
    assert [cell.source for cell in book.cells] == [cell.source for cell in nbformat.reads(manual.notebook(), 4).cells]
    ranked = next(place for place, cell in enumerate(book.cells) if "ranking = rank(" in cell.source)
    book.cells[ranked + 1 :] = map(nbformat.v4.new_code_cell, ["ranking", "ranking.plot()"])  # the page runs the rest
    NotebookClient(book, timeout=120, resources={"metadata": {"path": str(tmp_path)}}).execute()
    shown = [output.data for cell in book.cells for output in cell.get("outputs", []) if "data" in output]
    assert any("<table>" in one.get("text/html", "") for one in shown) and "image/png" in shown[-1]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / name if name else page
        assert path.is_file()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]


def test_every_public_name_is_on_the_api_page():
    listed = re.findall(r"^::: [\w.]+\.(\w+)$", (ROOT / "docs" / "api.md").read_text(encoding="utf-8"), re.MULTILINE)
    assert set(listed) == set(PUBLIC)
