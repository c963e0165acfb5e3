"""The schema of the protocol between master and worker, and its generated stubs."""
