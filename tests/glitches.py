"""Tasks on a machine that sometimes computes rubbish."""

import os
from pathlib import Path

from toys import Regression

from gradcode.tasks.digits import Digits


def factor():
    """2^20 while the file named by $GLITCH_FILE exists. If that says "once", it is removed."""
    path = Path(os.environ.get("GLITCH_FILE", "no glitch"))
    try:
        if path.read_text() == "once":
            path.unlink()
    except FileNotFoundError:
        return 1
    return 2**20


class GlitchyRegression(Regression):
    def loss(self, model, batch):
        return super().loss(model, batch) * factor()


class RuinedRegression(Regression):
    def loss(self, model, batch):
        return super().loss(model, batch) * (1 if factor() == 1 else float("nan"))


class GlitchyDigits(Digits):
    def loss(self, model, batch):
        return super().loss(model, batch) * factor()
