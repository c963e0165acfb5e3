"""Tasks made from the scripts of other libraries: a LightningModule, or a Trainer of transformers."""
