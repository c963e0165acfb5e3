"""Export the model of a user's task, and say how any exported folder is opened."""

from pathlib import Path

from torch import nn

from ..common.errors import InputError
from .internal import InternalTask
from .library_folder import merged, write_model
from .loading import users_code
from .model_files import read_settings
from .state_file import write_state
from .task import Task

# The attributes of a task that are saved beside its model, if they have a `save_pretrained`.
PREPROCESSORS = ("tokenizer", "image_processor", "feature_extractor", "processor")
AUTO_PEFT_MODELS = {
    "CAUSAL_LM": "AutoPeftModelForCausalLM",
    "SEQ_2_SEQ_LM": "AutoPeftModelForSeq2SeqLM",
    "SEQ_CLS": "AutoPeftModelForSequenceClassification",
    "TOKEN_CLS": "AutoPeftModelForTokenClassification",
    "QUESTION_ANS": "AutoPeftModelForQuestionAnswering",
    "FEATURE_EXTRACTION": "AutoPeftModelForFeatureExtraction",
}


def export_model(task: Task, model: nn.Module, folder: Path, *, merge: bool) -> None:
    """In the format of the model's library if it has `save_pretrained`, and else as its `state_dict`."""
    with users_code("writing the model"):
        if isinstance(task, InternalTask) and hasattr(task, "export"):
            task.export(model, folder, merge=merge)
            return
        if merge and hasattr(model, "merge_and_unload"):
            model = merged(model)
        elif merge and any(hasattr(module, "lora_A") for module in model.modules()):
            raise InputError(
                f"--merge needs a model that peft wraps whole, and this {type(model).__name__} has its "
                "adapters in a part. Export it without --merge."
            )
        if hasattr(model, "save_pretrained"):
            write_model(model, folder, merge=False)
        else:
            write_state(model, folder)
        for preprocessor in (getattr(task, name, None) for name in PREPROCESSORS):
            if save := getattr(preprocessor, "save_pretrained", None):
                save(folder)


def opening_line(model: nn.Module, written: Path, shown: Path) -> str:
    """The Python that opens the model's files in `written`, once they are in `shown`."""
    here = repr(str(shown))
    if adapters := read_settings(written / "adapter_config.json"):
        if adapters.get("base_model_name_or_path") and (
            adapters.get("task_type") or adapters.get("auto_mapping")
        ):
            kind = AUTO_PEFT_MODELS.get(adapters.get("task_type") or "", "AutoPeftModel")
            return f"import peft; model = peft.{kind}.from_pretrained({here})"
        return f"import peft; model = peft.PeftModel.from_pretrained(base_model, {here})  # your base model"
    if hasattr(model, "merge_and_unload"):
        model = model.get_submodule("base_model.model")
    module, name = type(model).__module__, type(model).__name__
    if (written / "model.ckpt").exists():
        return (
            f"from {module} import {name}; model = {name}.load_from_checkpoint({str(shown / 'model.ckpt')!r})"
        )
    if module.startswith("transformers."):
        return f"import transformers; model = transformers.{name}.from_pretrained({here})"
    if hasattr(model, "save_pretrained"):
        return f"from {module} import {name}; model = {name}.from_pretrained({here})"
    file = str(shown / "model.safetensors")
    return f"import safetensors.torch; state_dict = safetensors.torch.load_file({file!r})"
