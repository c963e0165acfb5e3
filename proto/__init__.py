"""The protocol between master and worker, and what both ends need to speak it."""
