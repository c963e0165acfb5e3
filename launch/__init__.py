"""Start a master and its workers from Python."""
