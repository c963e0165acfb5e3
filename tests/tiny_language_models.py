"""Tiny random language models with real tokenizers, saved as transformers saves them."""

import json

import torch
import transformers
from tokenizers import ByteLevelBPETokenizer, processors

from gradcode.tasks.loading import load_task

CHATML = (
    "{% for m in messages %}<|start|>{{ m.role }}\n{{ m.content }}<|end|>\n{% endfor %}"
    "{% if add_generation_prompt %}<|start|>assistant\n{% endif %}"
)
WORDS = "the user asks what is two and three, and the assistant says that it is five. " * 3


def new_tokenizer(template=CHATML):
    """It puts <s> before a text, as Llama's does."""
    trained = ByteLevelBPETokenizer()
    special = ["<s>", "</s>", "<|start|>", "<|end|>"]
    trained.train_from_iterator([WORDS], vocab_size=300, special_tokens=special, show_progress=False)
    trained.post_processor = processors.TemplateProcessing(single="<s> $A", special_tokens=[("<s>", 0)])
    return transformers.PreTrainedTokenizerFast(
        tokenizer_object=trained._tokenizer, bos_token="<s>", eos_token="</s>", chat_template=template
    )


def save_model(folder, family="llama", dtype=torch.float32, template=CHATML, **changes):
    sizes = {"hidden_size": 32, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 32}
    sizes |= {"vocab_size": 304, "max_position_embeddings": 128, "initializer_range": 0.2}
    config = transformers.AutoConfig.for_model(family, bos_token_id=0, eos_token_id=1, **sizes | changes)
    torch.manual_seed(0)
    transformers.AutoModelForCausalLM.from_config(config, dtype=dtype).save_pretrained(folder)
    new_tokenizer(template).save_pretrained(folder)
    return folder


def write_rows(path, rows):
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))
    return path


def chat(*turns):
    return [{"role": ("user", "assistant")[i % 2], "content": text} for i, text in enumerate(turns)]


def load(root, **options):
    options = {key: str(value) if hasattr(value, "exists") else value for key, value in options.items()}
    return load_task("text", {"root": str(root), **options})


def shown(task, split="train"):
    """Each sample as text, with «» round what is learned."""
    decode, texts = task.language_model.tokenizer.library.decode, []
    for sample in getattr(task, split):
        learned = sample["labels"] != -100
        flags, lengths = learned.unique_consecutive(return_counts=True)
        runs = zip(flags, sample["input_ids"].split(lengths.tolist()), strict=True)
        texts.append("".join(f"«{decode(run)}»" if flag else decode(run) for flag, run in runs))
    return texts
