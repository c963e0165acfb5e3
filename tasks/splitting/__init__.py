"""Cut a built-in task's data into shards, which together are exactly its training set."""
