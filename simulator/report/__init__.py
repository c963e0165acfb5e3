"""One HTML page, and its pictures, for a simulation or a live run."""
