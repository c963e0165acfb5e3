"""`gc-worker`: the program that computes gradients for a master."""
