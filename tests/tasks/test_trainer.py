"""A Trainer of transformers as a task, against its own `train`."""

import os
import sys
from types import SimpleNamespace

import pytest
import torch
from adapted import assert_same_weights, load, notes, start, train_in_order
from torch.nn import functional as F

from gradcode.common.errors import InputError
from gradcode.training.evaluation import evaluate

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]  # importing the libraries is slow

WORDS = ["[PAD]", "[UNK]", *"abcdefghij"]


@pytest.fixture(autouse=True)
def apart(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def hf():
    import transformers

    return transformers


@pytest.fixture(scope="module")
def make(hf):
    """Builders of tiny models, and of Trainers that take their samples in order."""
    import datasets
    import tokenizers

    core = tokenizers.Tokenizer(tokenizers.models.WordLevel({w: i for i, w in enumerate(WORDS)}, "[UNK]"))
    core.pre_tokenizer = tokenizers.pre_tokenizers.Whitespace()
    tokenizer = hf.PreTrainedTokenizerFast(tokenizer_object=core, pad_token="[PAD]", unk_token="[UNK]")
    texts = [" ".join(WORDS[2 + (row * k + k) % 10] for k in range(2 + row * 5 % 7)) for row in range(16)]
    rows = [{"text": text, **tokenizer(text)} for text in texts]

    def table(**columns):
        return datasets.Dataset.from_list([row | {k: f(row) for k, f in columns.items()} for row in rows])

    def bert(head=hf.AutoModelForSequenceClassification):
        sizes = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 8}
        calm = {"hidden_dropout_prob": 0, "attention_probs_dropout_prob": 0, "initializer_range": 0.5}
        return head.from_config(hf.BertConfig(vocab_size=12, num_labels=3, **sizes, **calm))

    def gpt():
        calm = dict.fromkeys(["resid_pdrop", "embd_pdrop", "attn_pdrop", "bos_token_id", "eos_token_id"], 0)
        return hf.GPT2LMHeadModel(hf.GPT2Config(vocab_size=12, n_embd=8, n_layer=1, n_head=2, **calm))

    def t5():
        sizes = {"d_model": 8, "d_kv": 4, "d_ff": 8, "num_layers": 1, "num_heads": 2}
        config = hf.T5Config(vocab_size=12, dropout_rate=0, decoder_start_token_id=0, **sizes)
        return hf.T5ForConditionalGeneration(config)

    def script(model=bert, kind=hf.Trainer, more=lambda model: {}, **arguments):
        def build():
            hf.set_seed(1)
            built = model()
            given = {"model": built, "train_dataset": classes, "eval_dataset": classes} | more(built)
            # With Adam's usual epsilon, rounding errors in gradients that should be 0 become whole steps.
            usual = {"per_device_train_batch_size": 4, "num_train_epochs": 2, "adam_epsilon": 1e-3}
            usual |= {"learning_rate": 0.01, "weight_decay": 0.1, "train_sampling_strategy": "sequential"}
            of_kind = hf.Seq2SeqTrainingArguments if kind is hf.Seq2SeqTrainer else hf.TrainingArguments
            return kind(args=of_kind("out", **usual | arguments), processing_class=tokenizer, **given)

        return build

    def language(model):
        collator = hf.DataCollatorForLanguageModeling(tokenizer, mlm=False)
        return {"train_dataset": table(), "eval_dataset": table(), "data_collator": collator}

    classes = table(label=lambda row: len(row["input_ids"]) % 3)
    return SimpleNamespace(**locals())


def assert_as_native(build):
    native = build()
    native.train()
    setup = train_in_order(build)
    assert_same_weights(setup, native.model)
    expected, scores = native.evaluate(), evaluate(setup.task, setup.model)
    assert "loss" in scores
    assert scores == pytest.approx({name: expected[f"eval_{name}"] for name in scores}, abs=1e-4)
    return setup, scores


def accuracy(prediction):
    return {"accuracy": (prediction.predictions.argmax(-1) == prediction.label_ids).mean()}


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"gradient_accumulation_steps": 2, "optim": "sgd", "max_grad_norm": 0, "learning_rate": 0.1},
        {"label_smoothing_factor": 0.2, "gradient_accumulation_steps": 2, "max_grad_norm": 0.3},
        {"lr_scheduler_type": "cosine", "warmup_steps": 0.3, "max_steps": 7},
        {"num_train_epochs": 1.5, "per_device_train_batch_size": 5, "dataloader_drop_last": True},
        {"per_device_train_batch_size": 6, "per_device_eval_batch_size": 5},
    ],
    ids=str,
)
def test_a_classifier_gets_the_trainers_weights_and_scores(make, arguments):
    _, scores = assert_as_native(make.script(more=lambda _: {"compute_metrics": accuracy}, **arguments))
    assert scores.keys() == {"loss", "accuracy"}


@pytest.mark.parametrize(
    "arguments",
    [
        {"gradient_accumulation_steps": 2},
        {"label_smoothing_factor": 0.1, "gradient_accumulation_steps": 2},
        {"gradient_checkpointing": True},
    ],
    ids=str,
)
def test_a_language_model_gets_the_trainers_weights(make, arguments):
    setup, _ = assert_as_native(make.script(make.gpt, more=make.language, **arguments))
    assert setup.model.is_gradient_checkpointing == ("gradient_checkpointing" in arguments)


def test_a_mean_over_labelled_tokens_gets_the_trainers_weights(make, hf):
    tagged = make.table(labels=lambda row: [-100] + [token % 3 for token in row["input_ids"][1:]])
    collator = hf.DataCollatorForTokenClassification(make.tokenizer)
    given = {"train_dataset": tagged, "eval_dataset": tagged, "data_collator": collator}
    assert_as_native(make.script(lambda: make.bert(hf.AutoModelForTokenClassification), more=lambda _: given))


def test_lora_gets_the_trainers_weights_and_its_export_opens(make, hf, tmp_path):
    import peft

    torch.manual_seed(0)
    make.gpt().save_pretrained(tmp_path / "base")

    def base(folder="base"):
        return hf.AutoModelForCausalLM.from_pretrained(tmp_path / folder)

    def adapted():
        return peft.get_peft_model(base(), peft.LoraConfig(task_type="CAUSAL_LM", r=2, lora_alpha=64))

    setup, _ = assert_as_native(make.script(adapted, more=make.language, gradient_checkpointing=True))
    setup.task.export(setup.model, tmp_path / "adapter", merge=False)
    setup.task.export(setup.model, tmp_path / "whole", merge=True)
    tokens = hf.AutoTokenizer.from_pretrained(tmp_path / "whole")("a b c", return_tensors="pt").input_ids
    for opened in (peft.PeftModel.from_pretrained(base(), tmp_path / "adapter"), base("whole")):
        torch.testing.assert_close(opened(tokens).logits, setup.model(tokens).logits)


def test_seq2seq_gets_the_trainers_weights_and_generates(make, hf):
    def more(model):
        pairs = make.table(labels=lambda row: row["input_ids"][::-2])
        return {
            "train_dataset": pairs,
            "eval_dataset": pairs,
            "data_collator": hf.DataCollatorForSeq2Seq(make.tokenizer, model),
            "compute_metrics": lambda prediction: {"tokens": prediction.predictions.clip(0).sum()},
        }

    build = make.script(make.t5, hf.Seq2SeqTrainer, more, predict_with_generate=True, generation_max_length=4)
    assert "tokens" in assert_as_native(build)[1]


def test_model_init_and_a_plain_list_of_samples(make):
    more = {"model": None, "model_init": lambda: make.bert(), "train_dataset": list(make.classes)}
    assert_as_native(make.script(more=lambda _: more, seed=5))


@pytest.mark.parametrize("scheduled", [False, True])
def test_the_scripts_own_optimizer_is_copied_for_each_model(make, scheduled):
    def more(model):
        groups = [{"params": model.bert.parameters()}, {"params": model.classifier.parameters(), "lr": 0.2}]
        optimizer = torch.optim.SGD(groups, 0.05, momentum=0.9)
        return {
            "optimizers": (optimizer, torch.optim.lr_scheduler.StepLR(optimizer, 3) if scheduled else None)
        }

    setup, _ = assert_as_native(make.script(more=more))
    again = setup.task.optimizer(setup.task.model())
    assert (again.param_groups[1]["lr"], len(again.state)) == (0.2, 0)


@pytest.mark.parametrize("accumulation", [1, 2])
def test_a_subclass_with_compute_loss_gets_the_trainers_weights(make, hf, accumulation):
    class Squared(hf.Trainer):
        def compute_loss(self, model, inputs, return_outputs=False, num_items_in_batch=None):
            labels = inputs.pop("labels")
            outputs = model(**inputs)
            loss = F.mse_loss(outputs.logits, F.one_hot(labels, 3).float())
            return (loss, outputs) if return_outputs else loss

    arguments = {"gradient_accumulation_steps": accumulation, "optim": "sgd", "max_grad_norm": 0}
    assert_as_native(make.script(kind=Squared, **arguments))


def test_a_loss_with_class_weights_may_say_what_it_is_a_mean_over(make, hf):
    weights = torch.tensor([1.0, 4.0, 0.5])

    class Weighted(hf.Trainer):
        def compute_loss(self, model, inputs, return_outputs=False, num_items_in_batch=None):
            outputs = model(**inputs)
            loss = F.cross_entropy(outputs.logits, inputs["labels"], weights)
            return (loss, outputs) if return_outputs else loss

        def mean_over(self, batch):
            return weights[batch["labels"]].sum()

    assert_as_native(make.script(kind=Weighted))


def test_settings_are_taken_or_listed_and_nothing_is_written_or_sent(make, hf, monkeypatch):
    class Printing(hf.TrainerCallback):
        def on_log(self, args, state, control, logs=None, **kwargs):
            logs.pop("total_flos", None)
            print(logs)

    monkeypatch.setattr(hf.Trainer, "init_hf_repo", lambda *_: pytest.fail("it went to the hub"))
    monkeypatch.setenv("LOCAL_RANK", "0")  # as in a worker that torchrun started
    build = make.script(
        more=lambda _: {"callbacks": [hf.EarlyStoppingCallback(2), Printing()], "compute_metrics": accuracy},
        eval_strategy="epoch",
        save_strategy="epoch",
        load_best_model_at_end=True,
        seed=9,
        metric_for_best_model="eval_accuracy",
        gradient_accumulation_steps=2,
        bf16=True,
        push_to_hub=True,
        report_to="tensorboard",
    )
    calls = []
    setup, config, _ = start(lambda: calls.append(1) or build())
    evaluate(setup.task, setup.model)
    expected = {"rounds": 4, "batch_size": 8, "clip": 1, "seed": 9, "eval_every": 2, "patience": 2}
    assert config.train.model_dump(exclude_unset=True) == expected | {"keep_best": "max:accuracy"}
    listed = "output_dir, push_to_hub, report_to, save_strategy, train_sampling_strategy, bf16 ("
    assert listed in notes(setup.task)
    assert "the callbacks Printing" in notes(setup.task)
    assert (os.listdir(), calls) == ([], [1])
    train = load(build, "train.rounds=9", "train.keep_best=min:loss", "train.batch_size=4")[1].train
    assert (train.rounds, train.keep_best, train.eval_every) == (9, "min:loss", 4)


def test_arguments_that_were_built_earlier_are_left_as_they_are(make, hf):
    args = hf.TrainingArguments("out", max_steps=3, report_to="tensorboard")
    task, config = load(lambda: hf.Trainer(make.bert(), args, train_dataset=make.classes))
    assert (config.train.rounds, args.report_to, os.listdir()) == (3, ["tensorboard"], [])
    assert "report_to" in notes(task)


@pytest.mark.parametrize(("version", "warns"), [("4.57.6", True), ("5.3.0", True), ("5.15.0.dev0", False)])
def test_an_old_transformers_is_warned_of(make, monkeypatch, version, warns):
    monkeypatch.setattr("gradcode.tasks.adapters.trainer_task.transformers.__version__", version)
    task, _ = load(make.script())
    assert (f"transformers {version} may give another model" in notes(task)) == warns


def test_the_schedule_lasts_as_long_as_the_run(make):
    optimizer = start(make.script(), "train.rounds=100")[2]
    for _ in range(50):
        optimizer.end_round()
    assert optimizer.parts[0].param_groups[0]["lr"] == pytest.approx(0.005)


def test_the_batch_goes_to_the_models_device(make, hf):
    class Watching(hf.Trainer):
        def compute_loss(self, model, inputs, **_):
            assert {self.args.device.type, inputs["labels"].device.type, model.device.type} == {"meta"}
            return model.classifier.weight.sum()

    task = start(make.script(kind=Watching))[0].task
    assert task.loss(task.model().to("meta"), task.trial_batch()).is_meta


def test_what_would_give_another_model_is_refused_by_name(make, hf):
    class Stepping(hf.Trainer):
        def training_step(self, *arguments):
            return 2 * super().training_step(*arguments)

    class Ramping(hf.Trainer):
        def compute_loss(self, model, inputs, **_):
            return model(**inputs).loss * min(1, (1 + self.state.global_step) / 4)

    class Averaging(hf.Trainer):
        mean = None

        def compute_loss(self, model, inputs, **_):
            loss = model(**inputs).loss
            self.mean = loss.detach() if self.mean is None else (self.mean + loss.detach()) / 2
            return loss / self.mean

    class Freezing(hf.TrainerCallback):
        def on_epoch_end(self, args, state, control, model=None, **kwargs):
            model.bert.requires_grad_(False)

    def with_callback(callback):
        return make.script(more=lambda _: {"callbacks": [callback]}, metric_for_best_model="loss")

    refused = {
        "training_step of Stepping": make.script(kind=Stepping),
        "when state.global_step is 7": make.script(kind=Ramping),
        "changes the next batch's result": make.script(kind=Averaging),
        "Freezing, whose on_epoch_end": with_callback(Freezing()),
        "early_stopping_threshold .* set train.patience": with_callback(hf.EarlyStoppingCallback(1, 0.1)),
        "reduce_lr_on_plateau": make.script(lr_scheduler_type="reduce_lr_on_plateau", eval_strategy="epoch"),
        "deepspeed": make.script(deepspeed="zero.json"),
        "no train_dataset": make.script(more=lambda _: {"train_dataset": None}),
        "IterableDataset": make.script(
            more=lambda _: {"train_dataset": make.classes.to_iterable_dataset()}, max_steps=3
        ),
        r"calls Trainer.train\(\) itself": lambda: make.script()().train(),
    }
    for message, build in refused.items():
        with pytest.raises(InputError, match=message):
            start(build)
    assert "PatchOnImport" not in str(sys.meta_path)


def test_a_loss_that_uses_the_scripts_own_model_is_refused(make, hf):
    def build():
        class Forgetful(hf.Trainer):
            def compute_loss(self, _, inputs, **__):
                return trainer.model(**inputs).loss

        trainer = make.script(kind=Forgetful)()
        return trainer

    with pytest.raises(InputError, match=r'compute_loss reaches ".*" through a variable of the script'):
        train_in_order(build)
