"""The rivals that need only PyTorch: DDP with PowerSGD, and DiLoCo. Each rank counts by its batch."""

import torch
import torch.distributed as dist
from torch.distributed.algorithms.ddp_comm_hooks import powerSGD_hook
from torch.nn.parallel import DistributedDataParallel
from torch.nn.utils import parameters_to_vector, vector_to_parameters


def powersgd(rank, matrix_rank):
    rank.join_gloo()
    model, rank.model = rank.model, DistributedDataParallel(rank.model, bucket_cap_mb=100)  # Gloo needs one
    state = powerSGD_hook.PowerSGDState(None, matrix_rank, start_powerSGD_iter=2)
    rank.model.register_comm_hook(state, powerSGD_hook.powerSGD_hook)
    for _ in range(2):  # the exchanges that it must make uncompressed come before the clock, with no step
        rank.task.loss(rank.model, rank.task.dataset()[:2]).backward()
    rank.start_clock()
    for number in range(1, rank.train.rounds + 1):
        rank.step(number, weight=rank.share * len(rank.batches))
    rank.model = model


def outer_optimizer(parameters, outer):
    rate, momentum = outer
    return torch.optim.SGD(parameters, rate, momentum, nesterov=momentum > 0)


def mean_change(model, start, share):
    """How far the ranks' parameters are from `start`, averaged in half precision."""
    change = ((parameters_to_vector(model.parameters()).detach() - start) * share).half()
    dist.all_reduce(change)
    return change.float()


def diloco(rank, local_steps, outer):
    rank.join_gloo()
    common = parameters_to_vector(rank.model.parameters()).detach()
    optimizer = outer_optimizer([common], outer)
    rank.start_clock()
    for number in range(1, rank.train.rounds + 1):
        rank.step(number)
        if number % local_steps == 0 or number == rank.train.rounds:
            common.grad = -mean_change(rank.model, common, rank.share)
            optimizer.step()
            vector_to_parameters(common.clone(), rank.model.parameters())
