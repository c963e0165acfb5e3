"""Start a master and its workers from Python.

Importing this package does not import torch: its child processes must set their environment first.
"""

from ..common.errors import InputError, RunError
from .local import train
from .on_ray import train_on_ray
from .result import Result

__all__ = ["InputError", "Result", "RunError", "train", "train_on_ray"]
