"""A causal language model of transformers that `task.pretrained` names, with its own tokenizer."""

import copy
import logging
import re
from pathlib import Path
from typing import Any, cast

import torch
import transformers
from torch import nn
from transformers.models.auto.modeling_auto import MODEL_FOR_MASKED_LM_MAPPING_NAMES

from ...common.errors import InputError, describe, is_out_of_memory
from ..hub import find_pretrained
from ..lora import add_lora
from .half_precision import multiply_in_float32
from .options import ModelOptions

log = logging.getLogger(__name__)

DEFAULT_CONTEXT = 512
LOCAL_ONLY = {"local_files_only": True, "trust_remote_code": False}
DROPOUT_KEY = re.compile(r"(dropout|pdrop)(_prob|_rate)?$")
BYTES_PER_TRAINED_PARAMETER = 8  # on a worker: its value and its gradient


class PretrainedModel:
    """The model of a run with `task.pretrained`. A relative folder is tried under `base` first."""

    reads_bytes = False

    def __init__(self, options: ModelOptions, base: Path) -> None:
        assert options.pretrained
        self.files = find_pretrained(options.pretrained, options.revision, base)
        self.folders = {"pretrained": None if self.files.revision else Path(self.files.source)}
        self.lora_rank, self.label = options.lora_rank, f'task.pretrained "{options.pretrained}"'
        self.config = self._load("config", transformers.AutoConfig)
        self._refuse_other_kinds()
        text_config = self.config.get_text_config()
        if options.dropout is not None:
            self._set_dropout(text_config, options.dropout)
        wanted = getattr(torch, options.dtype) if options.dtype else self.config.dtype
        self.dtype = wanted if self.lora_rank and wanted else torch.float32

        positions = getattr(text_config, "max_position_embeddings", None) or 0
        self.positions: int | None = positions if positions > 0 else None
        if options.context and self.positions and options.context > self.positions:
            raise InputError(f"task.context is {options.context}, and {self.label} allows {self.positions}.")
        self.context = options.context or min(DEFAULT_CONTEXT, self.positions or DEFAULT_CONTEXT)

        with torch.device("meta"):
            outline = self._with_random_weights()
        size = self.dtype.itemsize if self.lora_rank else BYTES_PER_TRAINED_PARAMETER
        self.files.check_memory(size * sum(parameter.numel() for parameter in outline.parameters()))
        self.embeddings: int = outline.get_input_embeddings().weight.shape[0]
        self.tokenizer = self._load("tokenizer", transformers.AutoTokenizer)
        # Without its files, transformers gives a tokenizer that knows only its special tokens.
        if len(self.tokenizer) <= len(self.tokenizer.added_tokens_decoder) + 1:
            raise InputError(f"{self.label} has no tokenizer. Save the model's tokenizer into its folder.")

    def build(self) -> nn.Module:
        """A folder without weights gives random ones, which the master's replace."""
        model = self._with_saved_weights() if self.files.has_weights else self._with_random_weights()
        model.name_or_path = self.files.source
        if self.lora_rank:
            model = cast(Any, add_lora(model, self.lora_rank, task_type="CAUSAL_LM"))
            model.peft_config["default"].revision = self.files.revision
            multiply_in_float32(model)
        trained: nn.Module = model.train()
        return trained

    def initialize(self, model: nn.Module) -> None:
        self.files.require_weights()

    def _load(self, part: str, auto_class: Any, **arguments: Any) -> Any:
        try:
            return auto_class.from_pretrained(self.files.folder, **LOCAL_ONLY, **arguments)
        except Exception as error:
            if is_out_of_memory(error):
                raise
            cause = describe(error).strip().splitlines()[0]
            raise InputError(
                f"transformers {transformers.__version__} cannot load the {part} of {self.label}: {cause}"
            ) from None

    def _refuse_other_kinds(self) -> None:
        """transformers also opens BERT and BART as causal models. One sees what it should predict."""
        config, kind = self.config, self.config.model_type
        sees_ahead = kind in (*MODEL_FOR_MASKED_LM_MAPPING_NAMES, "xlnet") and not any(
            getattr(config, key, False) for key in ("is_decoder", "causal")
        )
        is_causal = type(config) in transformers.MODEL_FOR_CAUSAL_LM_MAPPING
        if not is_causal or sees_ahead or config.is_encoder_decoder:
            raise InputError(
                f'{self.label} is a "{kind}" model, and the task "text" needs a causal language model, '
                'such as "distilbert/distilgpt2" or "HuggingFaceTB/SmolLM2-135M-Instruct".'
            )

    def _set_dropout(self, config: Any, rate: float) -> None:
        keys = [k for k, v in config.to_dict().items() if DROPOUT_KEY.search(k) and type(v) in (int, float)]
        if rate and not keys:
            raise InputError(f"{self.label} has no dropout to set. Remove task.dropout.")
        for key in keys:
            setattr(config, key, rate)

    def _with_random_weights(self) -> Any:
        return transformers.AutoModelForCausalLM.from_config(
            copy.deepcopy(self.config), dtype=self.dtype, trust_remote_code=False
        )

    def _with_saved_weights(self) -> Any:
        model, report = self._load(
            "weights",
            transformers.AutoModelForCausalLM,
            config=copy.deepcopy(self.config),
            dtype=self.dtype,
            use_safetensors=True,
            output_loading_info=True,
            ignore_mismatched_sizes=True,  # so that they are in the report
        )
        resized = [name for name, *_ in report["mismatched_keys"]]
        for names, fault in ((report["missing_keys"], "lacks"), (resized, "has another shape for")):
            if names:
                raise InputError(
                    f'{self.label} {fault} {len(names)} of its model\'s tensors, such as "{min(names)}". '
                    "Name a whole causal language model, whose weights and config.json belong together."
                )
        numbered = {re.sub(r"\d+", "", name) for name in model.state_dict()}
        if more := [name for name in report["unexpected_keys"] if re.sub(r"\d+", "", name) in numbered]:
            log.warning('%s has layers that its config.json leaves out, such as "%s"', self.label, min(more))
        return model
