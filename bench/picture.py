"""Follow the fine-tuning guide on made-up chats in a pseudo-terminal, and draw it as the README's picture."""

import argparse
import io
import os
import pty
import re
import shlex
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path

from processes import BIN

# isort: split
from orders import write_orders
from rich.console import Console
from rich.text import Text

WIDTH, ROWS = 112, 120
ERASE = re.compile(r"\r\x1b\[2K(?:\x1b\[1A\x1b\[2K)*")  # with which the live table makes way for the next
CURSOR = re.compile(r"\x1b\[\?25[hl]|\r")


def in_terminal(command: str, folder: Path, programs: Path) -> str:
    ours, theirs = pty.openpty()
    program, *arguments = shlex.split(command)
    environment = os.environ | {"COLUMNS": str(WIDTH), "TERM": "xterm-256color"}
    process = subprocess.Popen(
        [programs / program, *arguments], cwd=folder, env=environment, stdout=theirs, stderr=theirs
    )
    os.close(theirs)
    output = b""
    with suppress(OSError):  # the end of a terminal's output
        while data := os.read(ours, 2**16):
            output += data
    if process.wait():
        raise SystemExit(f"{command} failed:\n{output.decode()}")
    return output.decode()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--programs", type=Path, default=BIN, help="the folder with gc-master")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent.parent / "docs/run.svg")
    options = parser.parse_args()
    commands = [
        "gc-master init tuned --data chats.jsonl --pretrained HuggingFaceTB/SmolLM2-135M-Instruct",
        "gc-master demo tuned/run.toml --workers 2 --run-dir tuned/run",
        'gc-master predict tuned/run "Ben wants chairs."',
    ]
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        rows = (write_orders(folder / "rows", chat=True) / "train.jsonl").read_text().splitlines()[:ROWS]
        (folder / "chats.jsonl").write_text("\n".join(rows) + "\n")
        outputs = [
            CURSOR.sub("", ERASE.sub("\0", in_terminal(each, folder, options.programs))) for each in commands
        ]

    frames = outputs[1].split("\0")
    print(
        *outputs[::2],
        *(frame.partition("\n")[0] for frame in frames if re.match(r"\d\d:", frame)),
        frames[-1],
        sep="\n",
    )
    tables = [frame for frame in frames if frame.startswith("round ") and " left" in frame]
    console = Console(
        record=True, width=WIDTH, file=io.StringIO(), force_terminal=True, color_system="truecolor"
    )
    for command, output in ((commands[1], tables[len(tables) * 2 // 3]), (commands[2], outputs[2])):
        console.print(
            Text(f"$ {command}", style="bold"), Text.from_ansi(output.rstrip()), sep="\n", end="\n\n"
        )
    picture = console.export_svg(title="Fine-tuning with two workers")
    options.out.write_text(re.sub(r"@font-face \{.*?\}\s*", "", picture, flags=re.DOTALL))  # fetch no fonts


if __name__ == "__main__":
    main()
