"""The decisions of a round, with no I/O and no clock. Start with `loop.py`."""
