"""torchft's own DiLoCo as a rival. It exchanges float32, since its quantization needs a GPU."""

from datetime import timedelta

import torch.distributed as dist
from race_gloo import outer_optimizer
from torchft import Manager, ProcessGroupGloo
from torchft.coordination import LighthouseServer
from torchft.local_sgd import DiLoCo

LIGHTHOUSE_PORT, STORE_PORT = 29510, 29500
PATIENCE = timedelta(minutes=5)


def diloco(rank, local_steps, outer, overlap):
    """`overlap` is the part of the local steps that go on during an exchange, as in Streaming DiLoCo."""
    own, first, ranks = rank.network.address(rank.place), rank.network.address(0), len(rank.batches)
    rank.servers = [dist.TCPStore(own, STORE_PORT, is_master=True, wait_for_workers=False)]
    if rank.place == 0:
        rank.servers.append(LighthouseServer(f"{own}:{LIGHTHOUSE_PORT}", ranks, quorum_tick_ms=10))
    rank.barrier.wait()
    manager = Manager(
        ProcessGroupGloo(PATIENCE),
        load_state_dict=rank.model.load_state_dict,
        state_dict=rank.model.state_dict,
        min_replica_size=ranks,
        use_async_quorum=False,
        timeout=PATIENCE,
        quorum_timeout=PATIENCE,
        rank=0,
        world_size=1,
        store_addr=own,
        store_port=STORE_PORT,
        lighthouse_addr=f"http://{first}:{LIGHTHOUSE_PORT}",
        replica_id=f"machine{rank.place}",
        hostname=own,
        init_sync=False,
    )
    rank.servers.append(manager)
    delay = round(overlap * local_steps)
    options = {"pin_memory": False, "use_bucketization": True}
    options |= {"fragment_sync_delay": delay, "fragment_update_alpha": 0.5 if delay else 0.0}
    optimizers = rank.optimizer, outer_optimizer(rank.model.parameters(), outer)
    with DiLoCo(manager, [rank.model], *optimizers, local_steps, **options):
        rank.start_clock()
        for number in range(1, rank.train.rounds + 1):
            rank.step(number)
    if manager.current_step() != rank.train.rounds // local_steps:
        raise RuntimeError("torchft gave up an exchange")
