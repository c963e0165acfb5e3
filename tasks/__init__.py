"""What is trained: a model, its data and its loss."""

from .task import Task

__all__ = ["Task"]
