"""The evaluator's process: for each path of weights on standard input, a line of scores on standard output.

It ends when its input closes, also in the middle of an evaluation, so it never outlives the master.
"""

import json
import os
import queue
import sys
import threading
from pathlib import Path

from ..common.errors import describe
from ..common.logs import start_logging
from ..common.program import leave, run


def _listen(requests: queue.SimpleQueue[str]) -> None:
    for line in sys.stdin:
        requests.put(json.loads(line))
    leave(0)


def _serve() -> None:
    os.nice(10)
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # whatever the task prints goes to the log
    requests: queue.SimpleQueue[str] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests,), daemon=True).start()
    from ..training.completion import load_masters_task
    from ..training.config_file import load_config
    from ..training.evaluation import evaluate
    from ..training.setup import set_threads, set_up
    from .partial_model import PartialModel

    start_logging()
    set_threads()
    config = load_config(Path(sys.argv[1]))
    setup = set_up(load_masters_task(config), config)
    while path := requests.get():
        try:
            PartialModel.read(Path(path)).load_into(setup.model, Path(path).parent)
            answer = json.dumps({"metrics": evaluate(setup.task, setup.model)})
        except Exception as error:
            answer = json.dumps({"error": describe(error)})
        print(answer, file=answers, flush=True)


if __name__ == "__main__":
    run(_serve, interrupted=1)
