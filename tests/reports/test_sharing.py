"""Results as frames, pages and pictures, in which names stay text."""

import json
import re
from functools import cache
from html import escape

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import gbe_gym
from gbe_agents import evaluate, rank
from gbe_agents.cli import main
from gbe_agents.reports.progress import progress_bar
from tests.clinic import GAMMA, TARGET, clinic_frame

UNIFORM = np.full((5, 3), 1 / 3)
NAMES = ["bid_$1_$2", "ckpt[/old]", "<script>alert(1)</script>\x1b[2J"]
CANDIDATES = dict(zip(NAMES, [TARGET, UNIFORM, UNIFORM], strict=True))


@cache
def ranking():
    return rank(clinic_frame().with_columns(**{"<b>spare</b>": 1}), CANDIDATES, gamma=GAMMA, seed=5)


def test_a_result_records_its_question(capsys):
    recorded = json.loads(json.dumps(evaluate(clinic_frame(), target=TARGET, horizon=9, seed=3).to_dict()))
    assert [recorded[key] for key in ("gamma", "horizon", "seed", "version")] == [1, 9, 3, gbe_gym.__version__]
    assert main(["--version"]) == 0 and capsys.readouterr().out == f"gbe-gym {gbe_gym.__version__}\n"


def test_the_frame_has_a_row_for_each_candidate():
    frame, best = ranking().to_frame(), ranking().reports[NAMES[0]]
    lead = ranking().differences[NAMES[0], NAMES[1]]
    assert frame.row(0)[:7] == (NAMES[0], best.value, *best.interval, lead.value, *lead.interval)
    assert frame["lead"].to_list()[1:] == [0, None] and frame.select(best.to_frame().columns)[0].equals(best.to_frame())
    assert frame.write_csv().count("\n") == 4


def test_the_page_needs_nothing_else_and_its_names_are_text(tmp_path):
    ranking().to_html(tmp_path / "new" / "page.html")
    page = (tmp_path / "new" / "page.html").read_text(encoding="utf-8")
    assert all(address.startswith("data:") for address in re.findall(r'(?:src|href)="([^"]*)', page))
    for text in (page, ranking()._repr_html_()):
        assert all(escape(name) in text for name in [*NAMES, "<b>spare</b>"])
        assert "<script" not in text and "data:image/png" in text
    assert (page.count(">ahead<"), page.count(">unclear<")) == (2, 1)
    assert f"a discount of {GAMMA}" in page and "with seed 5" in page and "The observation is the whole state" in page


def test_names_are_text_in_plots_the_terminal_and_tensorboard(tmp_path):
    figure = ranking().plot()
    assert figure._repr_png_().startswith(b"\x89PNG") and figure.axes[0].get_yticklabels()[0].get_text() == NAMES[0]
    assert "\x1b" not in repr(ranking())
    with progress_bar() as bar:
        bar.add_task(NAMES[1])
        assert NAMES[1] in bar.columns[0].render(bar.tasks[0]).plain
    rank(clinic_frame(), CANDIDATES, gamma=GAMMA, tensorboard_log=tmp_path)
    assert "estimate/ckpt[/old]/value" in EventAccumulator(str(tmp_path)).Reload().Tags()["scalars"]


@pytest.mark.parametrize("option", ["--html", "--plot", "--logdir"])
def test_a_place_that_cannot_be_written_is_found_before_the_log_is_read(option, tmp_path, capsys):
    (tmp_path / "file").touch()
    assert main(["evaluate", "missing.csv", option, str(tmp_path / "file" / "a.png")]) == 2
    assert "cannot be written" in capsys.readouterr().err


def test_collect_spares_a_file_unless_asked(tmp_path):
    (path := tmp_path / "run.csv").write_text("precious")
    line = ["collect", "GBEToy-v0", str(path), "--steps", "10"]
    assert (main(line), path.read_text()) == (2, "precious")
    assert main([*line, "--overwrite"]) == 0 and path.read_text().startswith("observations")
