"""LoRA with only transformers and peft, in a process that cannot import gradcode. Prints losses as JSON.

    python plain_lora.py train MODEL DATA ROUNDS [SEED [1]]   the validation loss before and after training
    python plain_lora.py score EXPORT DATA                    that of a folder with adapters or a whole model

DATA holds train.jsonl and validation.jsonl, of prompts and completions or of chats with one answer. The last
1 draws the rows with replacement, as a run does, where a script would shuffle.
"""

import json
import sys
from pathlib import Path

sys.modules["gradcode"] = None

import peft  # noqa: E402
import torch  # noqa: E402
import transformers  # noqa: E402

RANK, ALPHA, RATE, BATCH = 8, 32, 3e-4, 8


def read(path, tokenizer):
    samples = []
    for row in map(json.loads, path.read_text().splitlines()):
        if "messages" in row:
            prompt = tokenizer.apply_chat_template(row["messages"][:-1], add_generation_prompt=True)
            answer = row["messages"][-1]["content"]
        else:
            prompt, answer = tokenizer(row["prompt"]), row["completion"]
        prompt, answer = prompt["input_ids"], [*tokenizer(answer)["input_ids"], tokenizer.eos_token_id]
        samples.append({"input_ids": prompt + answer, "labels": [-100] * len(prompt) + answer})
    return samples


def collator(tokenizer):
    tokenizer.pad_token = tokenizer.eos_token
    return transformers.DataCollatorForSeq2Seq(tokenizer)


def validation_loss(model, tokenizer, data):
    batch = collator(tokenizer)(read(data / "validation.jsonl", tokenizer))
    with torch.no_grad():
        return model.eval()(**batch).loss.item()


def train(name, data, rounds, seed=0, replacement=0):
    torch.manual_seed(seed)
    tokenizer = transformers.AutoTokenizer.from_pretrained(name)
    model = transformers.AutoModelForCausalLM.from_pretrained(name, dtype=torch.float32)
    config = peft.LoraConfig(r=RANK, lora_alpha=ALPHA, target_modules="all-linear", task_type="CAUSAL_LM")
    model = peft.get_peft_model(model, config)
    start = validation_loss(model, tokenizer, data)

    samples = read(data / "train.jsonl", tokenizer)
    sampler = torch.utils.data.RandomSampler(samples, bool(replacement), num_samples=rounds * BATCH)
    optimizer = torch.optim.AdamW([p for p in model.parameters() if p.requires_grad], lr=RATE)
    schedule = transformers.get_cosine_schedule_with_warmup(optimizer, 0, rounds)
    model.train()
    for batch in torch.utils.data.DataLoader(samples, BATCH, sampler=sampler, collate_fn=collator(tokenizer)):
        model(**batch).loss.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        schedule.step()
        optimizer.zero_grad()
    return {"start": start, "loss": validation_loss(model, tokenizer, data)}


def score(folder, data):
    has_adapters = Path(folder, "adapter_config.json").exists()
    opener = peft.AutoPeftModelForCausalLM if has_adapters else transformers.AutoModelForCausalLM
    model = opener.from_pretrained(folder, dtype=torch.float32)
    return {"loss": validation_loss(model, transformers.AutoTokenizer.from_pretrained(folder), data)}


if __name__ == "__main__":
    command, source, data, *numbers = sys.argv[1:]
    print(json.dumps({"train": train, "score": score}[command](source, Path(data), *map(int, numbers))))
