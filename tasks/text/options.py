"""The keys of the `text` task that describe its model, and the forms that its data can have."""

from enum import StrEnum
from typing import Annotated, Literal

from pydantic import BaseModel

from ...common.errors import InputError
from ...common.fields import Count, Fraction, Off, Word

Size = Annotated[Literal["tiny", "mini", "small", "gpt2"] | None, Word]
Dtype = Annotated[Literal["float32", "bfloat16", "float16"] | None, Word]
Rank = Annotated[Count | None, Off]


class Form(StrEnum):
    """What a sample is made from."""

    WINDOWS = "windows"  # of running text
    TEXT = "text"
    COMPLETION = "prompt and completion"
    CHAT = "chat"


class ModelOptions(BaseModel):
    """Keys under [task]. Those about the data are ignored."""

    model: Size = None
    context: Count | None = None
    dropout: Fraction | None = None
    tokenizer: str | None = None
    checkpoint: str | None = None
    pretrained: str | None = None
    revision: str | None = None
    lora_rank: Rank = None
    dtype: Dtype = None
    gradient_checkpointing: bool = False

    def check(self) -> None:
        """Refuse keys that contradict each other."""
        if self.pretrained is not None and not self.pretrained.strip():
            raise InputError("task.pretrained is empty. Name a model of the Hugging Face Hub, or a folder.")
        sources = [key for key in ("model", "checkpoint", "pretrained") if getattr(self, key)]
        if len(sources) > 1:
            raise InputError(f"task.{sources[0]} and task.{sources[1]} both say what the model is. Give one.")
        if self.pretrained and self.tokenizer:
            raise InputError("task.pretrained brings its own tokenizer. Remove task.tokenizer.")
        for key in ("revision", "lora_rank", "dtype"):
            if getattr(self, key) and not self.pretrained:
                raise InputError(f"task.{key} is for a pretrained model. Name one as task.pretrained.")
        if self.dtype not in (None, "float32") and not self.lora_rank:
            raise InputError(
                "task.dtype is the type of frozen weights, and without task.lora_rank all are trained, "
                "in float32. Remove it, or set task.lora_rank."
            )
