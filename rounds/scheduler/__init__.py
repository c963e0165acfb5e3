"""Who gets which data, batch and bits, and the deadline. `Assigner` is the way in."""
