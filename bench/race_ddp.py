"""One rank of PyTorch DDP over Gloo, for race.py: python race_ddp.py ROOT HOOK STALL SEED"""

import os
import sys
import time
from pathlib import Path

import numpy as np
import torch
import torch.distributed as dist
from race_work import BATCH, MOMENTUM, RATE, Work, record
from torch.distributed.algorithms.ddp_comm_hooks import default_hooks, powerSGD_hook
from torch.nn.parallel import DistributedDataParallel


def main(root, hook, stall, seed):
    task = Work(root)
    dist.init_process_group("gloo")
    rank, ranks = dist.get_rank(), dist.get_world_size()
    torch.manual_seed(seed)
    # PowerSGD hangs on Gloo with several buckets. The others keep DDP's default.
    power = hook.startswith("powersgd")
    model = DistributedDataParallel(
        task.model(), gradient_as_bucket_view=True, bucket_cap_mb=100 if power else None
    )
    if hook == "fp16":
        model.register_comm_hook(None, default_hooks.fp16_compress_hook)
    elif power:
        # 2 is the earliest start that it allows, and the default is step 1,000.
        state = powerSGD_hook.PowerSGDState(None, int(hook.partition("-")[2]), start_powerSGD_iter=2)
        model.register_comm_hook(state, powerSGD_hook.powerSGD_hook)
    optimizer = torch.optim.SGD(model.parameters(), RATE, MOMENTUM)
    samples, stalls = np.random.default_rng([seed, rank, 0]), np.random.default_rng([seed, rank, 1])
    # Start-up, with no step: lazy imports, and the two exchanges that PowerSGD must make uncompressed.
    for _ in range(2 if power else 1):
        task.loss(model, task.train.__getitems__([0, 1])).backward()
    dist.barrier()
    if rank == 0:
        record(model)
        Path(os.environ["RACE_FOLDER"], "start").write_text(str(time.monotonic()))
    while True:
        if stall:
            time.sleep(stalls.exponential(stall))
        optimizer.zero_grad()
        task.loss(
            model, task.train.__getitems__(samples.integers(len(task.train), size=BATCH // ranks))
        ).backward()
        optimizer.step()


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], float(sys.argv[3]), int(sys.argv[4]))
