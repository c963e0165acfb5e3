"""The files that `gc-master init` writes. `{root}` and `{pretrained}` become TOML strings."""

TASK = '''\
"""A task to start from: a small network on handwritten digits. Put your own model, data and loss in."""

import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import TensorDataset, random_split

from gradcode.tasks import Task


class MyTask(Task):
    def __init__(self, width=128):  # the keys under [task] in run.toml arrive here
        self.width = width
        digits = load_digits()
        data = TensorDataset(torch.tensor(digits.data, dtype=torch.float32) / 16, torch.tensor(digits.target))
        # Seeded, because every machine must have the same samples in the same order.
        self.train_set, self.test_set = random_split(data, [0.8, 0.2], torch.Generator().manual_seed(0))

    def model(self):
        """A new model. The master sends its values to the workers."""
        return nn.Sequential(nn.Linear(64, self.width), nn.ReLU(), nn.Linear(self.width, 10))

    def dataset(self):
        """The training samples: anything with len and indexing."""
        return self.train_set

    def loss(self, model, batch):
        """The mean loss over the batch."""
        inputs, labels = batch
        return nn.functional.cross_entropy(model(inputs), labels)

    def evaluate(self, model):
        """Optional: scores by name."""
        device = next(model.parameters()).device
        inputs, labels = (part.to(device) for part in self.test_set[:])
        logits = model(inputs)
        return {
            "accuracy": (logits.argmax(1) == labels).float().mean(),
            "loss": nn.functional.cross_entropy(logits, labels),
        }
'''

OWN_TASK = """\
# Run it from this folder. A worker on another machine needs task.py too, and --task task:MyTask.
[task]
name = "task:MyTask"
width = 128

[train]
rounds = 200
batch_size = 64
optimizer = "adamw"
lr = 0.01
schedule = "cosine"
"""

TEXT = """\
# Fine-tune a language model. A worker that has the data elsewhere takes --data-root.
[task]
name = "text"
root = {root}
pretrained = {pretrained}
lora_rank = 8           # "off" trains the whole model

[train]                 # The task chooses whatever is left out here.
# epochs = 1
# batch_size = 16
# keep_best = "min:loss"
"""

IMAGES = """\
# Fine-tune an image classifier. A worker that has the data elsewhere takes --data-root.
[task]
name = "classification"
root = {root}
pretrained = {pretrained}
# image_size = 128      # smaller is quicker. Default: the model's own

[train]                 # The task chooses whatever is left out here.
# epochs = 5
# batch_size = 64
# keep_best = "max:accuracy"
"""

IDX = """\
# Train a small image classifier. A worker that has the data elsewhere takes --data-root.
[task]
name = "classification"
root = {root}
model = "cnn"

[train]
rounds = 1000
batch_size = 128
optimizer = "adam"
lr = 0.003
schedule = "cosine"
eval_every = 250
"""

COCO = """\
# Train an object detector. A worker that has the data elsewhere takes --data-root.
[task]
name = "coco"
root = {root}
model = "ssdlite"
# weights = "coco"      # start from torchvision's download

[train]
rounds = 400            # enough for a few hundred images
batch_size = 16
optimizer = "adam"
lr = 0.002
warmup = 20
schedule = "cosine"
eval_every = 200

[cluster]
first_deadline = "2m"
"""
