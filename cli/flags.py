"""Flags that several commands of `gc-master` share."""

from typing import Annotated

from typer import Option

Overrides = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="Override a key, as in train.rounds=300.")
]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
Device = Annotated[str, Option(metavar="D", help="Where the model runs, such as cuda:0.")]
