"""The commands of `gc-master` and `gc-worker`: flags, tables and progress."""
