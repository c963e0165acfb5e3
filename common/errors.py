"""The ways a program ends with a message instead of a traceback."""


class InputError(ValueError):
    """Something the user gave is wrong: a flag, a setting, a file or a task. The exit code is 2."""


class Unsupported(InputError):
    """The task does something that a cluster cannot reproduce. Going on would give a wrong model."""


class Shareable(InputError):
    """An error whose words may leave a site that keeps its data: they name no sample and no file."""


class RunError(RuntimeError):
    """The input was fine, but the work cannot go on. The exit code is 1."""


class ModelLost(RunError):
    """The parameters may be corrupt. They must not be saved, as that would push out a good checkpoint."""


def describe(error: BaseException) -> str:
    """One phrase for any exception: our own message, or another's type and message."""
    if isinstance(error, InputError | RunError):
        return str(error)
    return f"{type(error).__name__}: {error}" if str(error) else type(error).__name__


def is_out_of_memory(error: BaseException) -> bool:
    """Torch's CPU allocator has no exception of its own, and a site's ranks pass on only the words."""
    words = describe(error)
    return any(sign in words for sign in ("MemoryError", "out of memory", "allocate memory"))
