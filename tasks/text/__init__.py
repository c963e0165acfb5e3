"""The `text` task: a causal language model, its data and its tokenizer."""
