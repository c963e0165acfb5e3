"""An ordinary script for the Trainer of transformers: LoRA on a causal language model, from a text file.

python trainer_lora.py                                   trains with the Trainer alone
gc-master serve --set task.name=trainer_lora:build       trains the same on workers
"""

from pathlib import Path

from datasets import Dataset
from peft import LoraConfig, get_peft_model
from transformers import (
    AutoModelForCausalLM,
    AutoTokenizer,
    DataCollatorForLanguageModeling,
    Trainer,
    TrainingArguments,
    set_seed,
)


def build(root="data/tinyshakespeare", pretrained="distilbert/distilgpt2", steps=40, seed=0):
    set_seed(seed)
    tokenizer = AutoTokenizer.from_pretrained(pretrained)
    tokenizer.pad_token = tokenizer.eos_token
    paragraphs = Path(root, "input.txt").read_text().split("\n\n")
    texts = Dataset.from_dict({"text": paragraphs})
    tokens = texts.map(lambda rows: tokenizer(rows["text"], truncation=True, max_length=24), batched=True)
    splits = tokens.train_test_split(test_size=64, seed=0)

    lora = LoraConfig(task_type="CAUSAL_LM", r=8, lora_alpha=16, fan_in_fan_out=True)
    model = get_peft_model(AutoModelForCausalLM.from_pretrained(pretrained), lora)
    args = TrainingArguments(
        output_dir="lora-output",
        max_steps=steps,
        per_device_train_batch_size=4,
        gradient_accumulation_steps=2,
        learning_rate=3e-3,
        warmup_steps=4,
        weight_decay=0.01,
        seed=seed,
    )
    return Trainer(
        model=model,
        args=args,
        train_dataset=splits["train"],
        eval_dataset=splits["test"],
        data_collator=DataCollatorForLanguageModeling(tokenizer, mlm=False),
        processing_class=tokenizer,
    )


if __name__ == "__main__":
    trainer = build()
    trainer.train()
    print(trainer.evaluate())
