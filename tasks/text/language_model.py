"""The model and tokenizer of a `text` run: what training, export and generation share. It needs no data."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import torch
import transformers
from torch import nn

from ...common.errors import InputError
from ..library_folder import write_model
from .gpt2 import Gpt2
from .options import Form, ModelOptions
from .pretrained import PretrainedModel
from .tokenizer import PLAIN_TEMPLATE, Tokenizer


class LanguageModel:
    """Builds, exports and prompts the model that a run's options describe, for data of one form."""

    def __init__(self, options: ModelOptions, base: Path, form: Form) -> None:
        options.check()
        self.options, self.form = options, form
        self.source = (
            PretrainedModel(options, base)
            if options.pretrained
            else Gpt2(options, base, with_end=form is not Form.WINDOWS)
        )
        self.context = self.source.context
        self.lacks_template = form is Form.CHAT and not self.source.tokenizer.chat_template
        if self.lacks_template:
            self.source.tokenizer.chat_template = PLAIN_TEMPLATE
        self.tokenizer = Tokenizer(self.source.tokenizer, self.source.embeddings)

    @classmethod
    def from_run(cls, options: Mapping[str, Any], facts: Mapping[str, Any]) -> Self:
        """From [task] of a run's config.json, and its task.json."""
        found = {key: path for key, path in facts.get("folders", {}).items() if os.path.exists(path)}
        root = Path(options.get("root") or ".").expanduser()
        form = Form(facts.get("form", Form.WINDOWS))
        return cls(ModelOptions(**{**options, **found}), root if root.is_dir() else root.parent, form)

    def facts(self) -> dict[str, Any]:
        """What `from_run` needs beside the options, so that it works from any folder."""
        facts: dict[str, Any] = {"vocabulary": len(self.tokenizer.library)}
        if self.form is not Form.WINDOWS:
            facts["form"] = str(self.form)
        if folders := {key: os.path.abspath(path) for key, path in self.source.folders.items() if path}:
            facts["folders"] = folders
        return facts

    def build(self) -> nn.Module:
        model: Any = self.source.build()
        if self.options.gradient_checkpointing:
            if not model.supports_gradient_checkpointing:
                raise InputError(
                    f'a "{model.config.model_type}" model cannot recompute its activations. '
                    "Remove task.gradient_checkpointing."
                )
            renamed = getattr(model, "activation_checkpointing_enable", None)  # during transformers 5
            (renamed or model.gradient_checkpointing_enable)({"use_reentrant": False})
        built: nn.Module = model
        return built

    def export(self, model: nn.Module, folder: Path, *, merge: bool) -> None:
        """Write a folder that transformers opens or, for adapters that are not merged, peft."""
        transformers.utils.logging.disable_progress_bar()
        write_model(model, folder, merge=merge)
        self.tokenizer.library.save_pretrained(folder)
        if (folder / "generation_config.json").exists() and (stops := self._stop_tokens(model)):
            settings = transformers.GenerationConfig.from_pretrained(folder)
            settings.eos_token_id, settings._from_model_config = stops, False
            settings.save_pretrained(folder)

    def generate(
        self, model: nn.Module, prompt: str, *, max_new_tokens: int, temperature: float, seed: int
    ) -> str:
        """What the model writes after the prompt, or in answer to it. A temperature of 0 is greedy."""
        asked, stops = self._prompt_tokens(prompt), self._stop_tokens(model)
        # A model from scratch knows only the positions that it was trained at.
        reach = self.source.positions if isinstance(self.source, PretrainedModel) else self.context
        if self.options.pretrained and reach and len(asked) > reach:
            raise InputError(
                f"the prompt has {len(asked):,} tokens, and the model takes {reach:,}. Shorten it."
            )
        tokens, end = list(asked), len(asked) + max_new_tokens
        model.eval()
        with torch.random.fork_rng(), torch.no_grad():
            torch.manual_seed(seed)
            while len(tokens) < end:
                seen = tokens[-reach:] if reach else tokens
                count = min(end - len(tokens), reach + 1 - len(seen) if reach else max_new_tokens)
                tokens += self._continue(model, seen, count, temperature, stops)
                if tokens[-1] in stops:
                    tokens.pop()
                    break
        decode = self.tokenizer.library.decode
        before, whole = (decode(part, clean_up_tokenization_spaces=False) for part in (asked, tokens))
        # Decoded alone, the new tokens may lose the space that they start with.
        written: str = whole[len(before) :] if whole.startswith(before) else decode(tokens[len(asked) :])
        return written.strip() if self.form is Form.CHAT else written

    def _prompt_tokens(self, prompt: str) -> list[int]:
        if self.form is Form.CHAT:
            return self.tokenizer.chat_prompt([{"role": "user", "content": prompt}])
        return self.tokenizer.prompt(prompt) or self.tokenizer.end or self.tokenizer.encode("\n")

    def _stop_tokens(self, model: Any) -> list[int]:
        own = model.generation_config.eos_token_id
        stops = [own] if isinstance(own, int) else list(own or [])
        stops += self.tokenizer.end + (self.tokenizer.end_of_answer() if self.form is Form.CHAT else [])
        return list(dict.fromkeys(stops))

    def _continue(self, model: Any, seen: list[int], count: int, temperature: float, stops: list[int]) -> Any:
        """Up to `count` tokens, from the model's plain distribution whatever its own settings prefer."""
        inputs = torch.tensor([seen], device=next(model.parameters()).device)
        sampling = {"temperature": float(temperature), "top_k": 0, "top_p": 1.0} if temperature else {}
        unnamed = range(len(self.tokenizer.library), self.source.embeddings)
        verbosity = transformers.utils.logging.get_verbosity()
        transformers.utils.logging.set_verbosity_error()  # it warns at the last position, which is still fine
        try:
            output = model.generate(
                input_ids=inputs,
                attention_mask=torch.ones_like(inputs),
                max_new_tokens=count,
                do_sample=temperature > 0,
                **sampling,
                num_beams=1,
                repetition_penalty=1.0,
                suppress_tokens=list(unnamed) or None,
                eos_token_id=stops or None,
                pad_token_id=stops[0] if stops else 0,
                use_cache=True,
            )
        finally:
            transformers.utils.logging.set_verbosity(verbosity)
        return output[0, len(seen) :].tolist()
