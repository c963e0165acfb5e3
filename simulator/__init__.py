"""The round loop on a virtual clock, with made-up or replayed workers."""
