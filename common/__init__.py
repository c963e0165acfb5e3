"""What every folder may use: the two kinds of error, and how a program starts, logs and ends."""
