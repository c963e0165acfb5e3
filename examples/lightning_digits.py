"""An ordinary Lightning script: a small convolutional network on scikit-learn's handwritten digits.

python lightning_digits.py                                   trains with Lightning alone
gc-master serve --set task.name=lightning_digits:build       trains the same on workers
"""

import lightning as L
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from sklearn.datasets import load_digits
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset, random_split
from torchmetrics.classification import MulticlassAccuracy


class Classifier(L.LightningModule):
    def __init__(self, channels=16, lr=0.01):
        super().__init__()
        self.save_hyperparameters()
        self.layers = nn.Sequential(
            nn.Conv2d(1, channels, 3, padding=1),
            nn.ReLU(),
            nn.Conv2d(channels, 2 * channels, 3, stride=2, padding=1),
            nn.ReLU(),
            nn.Flatten(),
            nn.Dropout(0.2),
            nn.Linear(32 * channels, 10),
        )
        self.accuracy = MulticlassAccuracy(10, average="micro")

    def forward(self, images):
        return self.layers(images)

    def training_step(self, batch, batch_idx):
        images, labels = batch
        loss = F.cross_entropy(self(images), labels, label_smoothing=0.1)
        self.log("train_loss", loss, prog_bar=True)
        return loss

    def validation_step(self, batch, batch_idx):
        images, labels = batch
        logits = self(images)
        self.accuracy(logits, labels)
        self.log_dict({"val_loss": F.cross_entropy(logits, labels), "val_accuracy": self.accuracy})

    def configure_optimizers(self):
        optimizer = torch.optim.AdamW(self.parameters(), lr=self.hparams.lr)
        scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.trainer.max_epochs)
        return {"optimizer": optimizer, "lr_scheduler": scheduler}


class Digits(L.LightningDataModule):
    def __init__(self, batch_size=64):
        super().__init__()
        self.batch_size = batch_size

    def setup(self, stage):
        digits = load_digits()
        images = torch.tensor(digits.images / 16, dtype=torch.float32).unsqueeze(1)
        samples = TensorDataset(images, torch.tensor(digits.target))
        self.train, self.val = random_split(samples, [0.8, 0.2], torch.Generator().manual_seed(0))

    def train_dataloader(self):
        return DataLoader(self.train, self.batch_size, shuffle=True)

    def val_dataloader(self):
        return DataLoader(self.val, self.batch_size)


def build(epochs=20, seed=0):
    L.seed_everything(seed, verbose=False)
    best = ModelCheckpoint(monitor="val_loss")
    trainer = L.Trainer(max_epochs=epochs, gradient_clip_val=1.0, callbacks=[best], logger=False)
    return Classifier(), Digits(), trainer


if __name__ == "__main__":
    model, data, trainer = build()
    trainer.fit(model, data)
    trainer.validate(model, data)
