"""Finished heats, a line each, so that an interrupted race can go on."""

import json
import threading


class Journal:
    """Without a path, none is kept."""

    def __init__(self, path=None):
        self.path, self.heats, self._locks = path, {}, {}
        if not path:
            return
        path.touch()
        text = path.read_text()
        *lines, torn = text.split("\n")
        try:
            self.heats = dict(map(json.loads, lines))
            if not '["('.startswith(torn[:3]):
                raise ValueError
        except (ValueError, TypeError):
            raise ValueError(f"{path} is not a race's journal") from None
        if torn:
            with path.open("r+") as file:
                file.truncate(len(text) - len(torn))

    def once(self, terms, run):
        """The heat on these terms, a tuple: from the journal, or else from `run`."""
        key = repr(terms)
        with self._locks.setdefault(key, threading.Lock()):
            if key not in self.heats:
                self.heats[key] = run()
                if self.path:
                    with self.path.open("a") as file:
                        file.write(json.dumps([key, self.heats[key]]) + "\n")
        return self.heats[key]
