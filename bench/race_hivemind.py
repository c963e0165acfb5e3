"""Hivemind's optimizer as a rival, with local updates, which it averages once in each of its epochs.

Its other mode averages gradients, and spends a second or more on finding peers at every step. It exchanges
half precision, because with `Uniform8BitQuantization` most parts of an average never arrived.
"""

from pathlib import Path

import hivemind
from hivemind.compression import Float16Compression
from race_gloo import mean_change
from torch.nn.utils import parameters_to_vector, vector_to_parameters

AVERAGING_TIMEOUT = 10  # seconds; by default a peer waits for a minute when an average hangs


def _join(rank):
    first = Path(rank.folder, "first-peer")
    listen = [f"/ip4/{rank.network.address(rank.place)}/tcp/0"]
    if rank.place == 0:
        dht = hivemind.DHT(host_maddrs=listen, start=True)
        first.write_text(str(dht.get_visible_maddrs()[0]))
    rank.barrier.wait()
    return dht if rank.place == 0 else hivemind.DHT([first.read_text()], host_maddrs=listen, start=True)


def local_updates(rank, epoch_batches, matchmaking_seconds):
    """The ranks go at their own pace until they have done the run's samples between them."""
    train, start = rank.train, parameters_to_vector(rank.model.parameters()).detach()
    rank.optimizer = hivemind.Optimizer(
        dht=_join(rank),
        run_id="race",
        optimizer=rank.optimizer,
        batch_size_per_step=rank.batch,
        target_batch_size=epoch_batches * train.batch_size,
        use_local_updates=True,
        matchmaking_time=matchmaking_seconds,
        averaging_timeout=AVERAGING_TIMEOUT,
        state_averaging_compression=Float16Compression(),
        load_state_compression=Float16Compression(),
        averager_opts={"request_timeout": matchmaking_seconds / 2, "target_group_size": len(rank.batches)},
        tracker_opts={"default_refresh_period": 1.0},
    )
    rank.join_gloo()
    rank.start_clock()
    while (done := rank.samples_done.value) < train.rounds * train.batch_size:
        with rank.samples_done.get_lock():
            rank.samples_done.value += rank.batch
        rank.step(done // train.batch_size + 1)
    # The peers end with different models, and their mean is better than any one.
    mean = start + mean_change(rank.model, start, 1 / len(rank.batches))
    rank.model = rank.task.model()
    vector_to_parameters(mean, rank.model.parameters())
