"""Made-up rows to fine-tune on, and the plain script that gives the independent answer for them."""

import json
import random
import subprocess
import sys
from pathlib import Path

NAMES = ["Ada", "Ben", "Carl", "Dora", "Emma", "Frank", "Grace", "Henry"]
GOODS = ["apples", "books", "chairs", "lamps", "nails", "plates", "shoes", "towels"]
DAYS = ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday"]


def write_orders(folder, *, chat, validation_rows=64):
    """An answer's form, name and goods can be learned. Its day and shelf are random, so some loss stays."""
    folder.mkdir()
    choose = random.Random(0).choice
    for split, count in (("train", 1000), ("validation", validation_rows)):
        with (folder / f"{split}.jsonl").open("w") as file:
            for _ in range(count):
                name, goods = choose(NAMES), choose(GOODS)
                question = f"{name} wants {goods}."
                answer = f"Send {goods} to {name} on {choose(DAYS)}, shelf {choose(range(10))}."
                turns = {"system": "Plan.", "user": question, "assistant": answer}
                messages = [{"role": role, "content": text} for role, text in turns.items()]
                row = {"messages": messages} if chat else {"prompt": question, "completion": f" {answer}"}
                print(json.dumps(row), file=file)
    return folder


def plain_lora(*arguments):
    command = [sys.executable, Path(__file__).with_name("plain_lora.py"), *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        raise RuntimeError(done.stderr[-3000:])
    return json.loads(done.stdout.splitlines()[-1])
