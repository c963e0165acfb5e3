"""The master daemon: it carries messages to the round loop, and keeps the real clock, files and metrics."""
