"""`make picture`: the README's picture of the live view, from a rotation of the practice cluster."""

import io
import itertools
import re
import sys
import tempfile
from pathlib import Path

from lab.cluster import Lab
from rich.console import Console
from rich.style import Style
from rich.text import Text
from support.terminal import Terminal

COLUMNS = 100
FAINT = "#8a8a8a"


def style_of(cell):
    colour = {"default": None, "brown": "yellow"}.get(cell.fg, cell.fg if cell.fg.isalpha() else f"#{cell.fg}")
    return Style(color=colour, bold=cell.bold)


def picture_of(terminal):
    console = Console(record=True, width=COLUMNS, file=io.StringIO(), color_system="truecolor")
    console.print(Text.assemble(("$ ", FAINT), "kubectl k3stoken rotate -i inventory.yml"))
    for row in range(len(terminal.lines)):
        cells = (terminal.screen.buffer[row][column] for column in range(COLUMNS))
        runs = itertools.groupby(cells, style_of)
        console.print(Text.assemble(*(("".join(cell.data for cell in run), style) for style, run in runs)))
    return re.sub(r"(?s)@font-face \{.*?\}\s*", "", console.export_svg(title="", unique_id="live"))  # They name a CDN.


def main(target):
    with tempfile.TemporaryDirectory(prefix="k3stoken-picture-") as folder, Lab(Path(folder)) as lab:
        cluster = lab.cluster(servers=["config"] * 3, agents=["config"] * 3)
        with Terminal("rotate", "-i", cluster.inventory, columns=COLUMNS) as terminal:
            terminal.until("1/3", "Waiting for a2", ", since")
            target.write_text(picture_of(terminal), encoding="utf-8")
            return terminal.wait()


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1])))
