"""The rounds of `training/` on a virtual clock, and reports on simulations and live runs."""
