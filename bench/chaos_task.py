"""Digits for chaos.py: a worker's gradients can be made huge, and the master lists each upload that counts.

The list goes to the file in COUNTED_FILE. It comes from the uploads' bytes, not the master's books.
"""

import hashlib
import json
import os

from glitches import GlitchyDigits

from gradcode.rounds.trainer import Trainer


class ChaosDigits(GlitchyDigits):
    pass


def list_counted(path):
    step = Trainer._step

    def listed(trainer, plan, counted, terms):
        digests = [hashlib.sha256(each.upload.payload).hexdigest()[:20] for each in counted]
        loss = max((each.upload.loss for each in counted), default=0)
        with open(path, "a") as file:
            file.write(json.dumps({"round": plan.round, "uploads": digests, "highest_loss": loss}) + "\n")
        return step(trainer, plan, counted, terms)

    Trainer._step = listed


if "COUNTED_FILE" in os.environ:
    list_counted(os.environ["COUNTED_FILE"])
