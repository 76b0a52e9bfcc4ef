"""Where a command's result goes."""

import json
from dataclasses import dataclass
from pathlib import Path

from gbe_agents.cli.gate import Gate
from gbe_agents.improving.improvement import Improvement
from gbe_agents.reports.markdown import escaped
from gbe_agents.reports.ranking import Ranking
from gbe_agents.reports.report import Report
from gbe_gym.data.files import check_writable, replacing


@dataclass(frozen=True)
class Outputs:
    """Each is tried when this is made, so that a path that cannot be written costs no fit."""

    as_json: bool
    plot: Path | None
    html: Path | None
    logdir: Path | None
    markdown: Path | None = None

    def __post_init__(self) -> None:
        check_picture(self.plot)
        check_writable("--html", self.html)
        check_writable("--markdown", self.markdown)
        check_writable("--logdir", self.logdir, is_folder=True)

    def write(self, result: Report | Ranking | Improvement, gate: Gate | None = None) -> None:
        if self.as_json:
            print(json.dumps(result.to_dict() | ({"gate": gate._asdict()} if gate else {})))
        else:
            print(f"{result}\n{gate.reason}" if gate else result)
        if self.markdown is not None and isinstance(result, Ranking):
            opening = f"**{escaped(gate.reason)}**\n\n" if gate else ""
            with replacing(self.markdown) as file:
                file.write((opening + result.to_markdown()).encode(errors="replace"))
        if self.plot is not None:
            result.plot(self.plot)
        if self.html is not None:
            result.to_html(self.html)


def check_picture(path: Path | None) -> None:
    if path is None:
        return
    from matplotlib.backend_bases import FigureCanvasBase

    if path.suffix and path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"--plot {path}: pictures cannot be saved as {path.suffix}. Use .png, .svg or .pdf.")
    check_writable("--plot", path)
