"""The worker daemon: it stays connected to a master, and computes the gradients that it asks for."""
