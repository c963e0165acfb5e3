"""The `text` task: a causal language model, its data and its tokenizer."""

from ...common.errors import InputError

try:
    import transformers  # noqa: F401
except ImportError:
    raise InputError("""the task "text" needs an extra: pip install 'gradcode[text]'""") from None
