"""Linear layers that keep frozen weights in 16 bits and, on a CPU, multiply in float32.

Most CPUs have no instructions for 16-bit products, and PyTorch's fallback is over ten times slower than
converting the weights for each product. Both sum in float32, so the results agree up to rounding.
"""

from typing import Any

import torch
from torch import nn
from torch.nn import functional


class _Product(torch.autograd.Function):
    """x Wᵀ + b for frozen W and b. Autograd by itself would keep the float32 copy of every W."""

    @staticmethod
    def forward(ctx: Any, x: torch.Tensor, weight: torch.Tensor, bias: torch.Tensor | None) -> torch.Tensor:
        ctx.save_for_backward(weight)
        return functional.linear(x.float(), weight.float(), None if bias is None else bias.float()).to(
            x.dtype
        )

    @staticmethod
    def backward(ctx: Any, gradient: torch.Tensor) -> tuple[torch.Tensor, None, None]:
        (weight,) = ctx.saved_tensors
        return (gradient.float() @ weight.float()).to(gradient.dtype), None, None


class FrozenLinear(nn.Linear):
    """An `nn.Linear` whose parameters get no gradient."""

    def forward(self, input: torch.Tensor) -> torch.Tensor:
        if input.device.type != "cpu" or self.weight.dtype == torch.float32:
            return super().forward(input)
        product: torch.Tensor = _Product.apply(input, self.weight, self.bias)
        return product


def multiply_in_float32(model: nn.Module) -> None:
    """Change the class of the model's frozen 16-bit linear layers. Names and values stay."""
    for layer in model.modules():
        frozen = type(layer) is nn.Linear and not any(p.requires_grad for p in layer.parameters())
        if frozen and layer.weight.dtype in (torch.bfloat16, torch.float16):
            layer.__class__ = FrozenLinear
