"""Decide each worker's data, bits and weight, so that the decoded gradient has the least variance."""

from .code import PlanError
from .planning import Plan, plan

__all__ = ["Plan", "PlanError", "plan"]
