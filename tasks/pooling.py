"""Adaptive max pooling that gives the same values on every device."""

import torch
from torch import nn
from torch.nn import functional


class AdaptiveMaxPool(nn.Module):
    """nn.AdaptiveMaxPool2d(size), made of indexing and an ordinary max pool.

    On MPS, PyTorch's own layer fails or gives other values unless `size` divides the input's sides.
    """

    def __init__(self, size: int) -> None:
        super().__init__()
        self.size = size

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        for dim in (-2, -1):
            if x.shape[dim] % self.size:
                x = x.index_select(dim, torch.tensor(_windows(x.shape[dim], self.size), device=x.device))
        return functional.max_pool2d(x, (x.shape[-2] // self.size, x.shape[-1] // self.size))


def _windows(length: int, count: int) -> list[int]:
    """The indices of each window in turn. A short one repeats its last, so that all have the same length.

    Window i runs from ⌊i · length / count⌋ up to ⌈(i + 1) · length / count⌉.
    """
    spans = [(i * length // count, -(-(i + 1) * length // count)) for i in range(count)]
    longest = max(end - start for start, end in spans)
    return [min(start + step, end - 1) for start, end in spans for step in range(longest)]
