"""`gc-master status`: ask a running master how it is doing."""

import json
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from ..common.text import duration, printable
from . import flags

if TYPE_CHECKING:
    from google.protobuf.message import Message
    from rich.console import Console

TIMEOUT = 10.0
MAX_MISSING_NAMED = 5


def status_command(
    master: flags.Master = None,
    run_dir: flags.OwnRun = None,
    as_json: flags.Json = False,
    tls: flags.Tls = False,
    tls_ca: flags.TlsCa = None,
    tls_cert: flags.TlsCert = None,
    tls_key: flags.TlsKey = None,
    tls_server_name: flags.TlsServerName = None,
    token_file: flags.TokenFile = None,
    insecure: flags.Insecure = False,
    use_proxy: flags.UseProxy = False,
) -> None:
    """Show the round, the loss, the speed, the time left, each worker's state and share, and any shards."""
    from ..proto.gradcode_pb2 import StatusRequest
    from .connecting import ConnectionFlags

    connection = ConnectionFlags(
        master=master,
        tls=tls,
        tls_ca=tls_ca,
        tls_cert=tls_cert,
        tls_key=tls_key,
        tls_server_name=tls_server_name,
        token_file=token_file,
        insecure=insecure,
        use_proxy=use_proxy,
    )
    answer = connection.call(
        run_dir, lambda stub, metadata: stub.Status(StatusRequest(), metadata=metadata, timeout=TIMEOUT)
    )
    status = _fields(answer) | {"workers": [_fields(worker) for worker in answer.workers]}
    status["shards"] = [_fields(shard) | {"holders": list(shard.holders)} for shard in answer.shards]
    if as_json:
        print(json.dumps(status, indent=2))
    else:
        _show(status)


def _fields(message: "Message") -> dict[str, Any]:
    """Every field, or None. Protobuf's own JSON would omit the unset ones, and quote the integers."""
    fields = message.DESCRIPTOR.fields
    unset = {field.name for field in fields if field.has_presence and not message.HasField(field.name)}
    return {field.name: None if field.name in unset else getattr(message, field.name) for field in fields}


def _show(status: dict[str, Any]) -> None:
    from rich.console import Console

    from .display import empty_worker_table, pace

    console = Console(highlight=False, markup=False, emoji=False)
    parts = [f"{status['state']}: round {status['round']}/{status['rounds']}"]
    if status["loss"] is not None:
        parts.append(f"loss {status['loss']:.4g}")
    parts += pace(status["samples_per_second"], status["seconds_left"])
    if status["deadline"] is not None:
        parts.append(f"deadline {duration(status['deadline'])}")
    if status["speedup"] is not None:
        parts.append(f"speed-up {status['speedup']:.2f}")
    if status["state"] in ("waiting", "paused"):
        parts.append(f"cluster.min_workers is {status['min_workers']}")
    console.print(printable(", ".join(parts)), soft_wrap=True)
    table = empty_worker_table(["state", "p", "latency", "bits", "share", "busy", "lag"], left="state")
    for worker in status["workers"]:
        table.add_row(
            printable(worker["name"]),
            printable(worker["state"]),
            "" if worker["p"] is None else f"{worker['p']:.2f}",
            "" if worker["latency"] is None else duration(worker["latency"]),
            f"{worker['bits']:g}" if worker["bits"] else "",
            f"{worker['share']:.1%}",
            "" if worker["busy"] is None else f"{worker['busy']:.0%}",
            "" if worker["lag"] is None else f"{worker['lag']:.1f}",
        )
    console.print()
    console.print(table if status["workers"] else "no workers")
    for worker in status["workers"]:
        if worker["note"]:
            console.print(
                printable(f'worker "{worker["name"]}" has no share: {worker["note"]}'), soft_wrap=True
            )
        if worker["error"]:
            console.print(printable(f'worker "{worker["name"]}", {worker["error"]}'), soft_wrap=True)
    if status["shards"]:
        _show_shards(console, status["shards"])


def _show_shards(console: "Console", shards: list[dict[str, Any]]) -> None:
    from .shard_table import ShardRow, holder_names, print_shards

    console.print()
    rows = [replace(ShardRow(**shard), missing="MISSING" if shard["missing"] else "") for shard in shards]
    print_shards(console, rows, "state")
    missing = sorted((row for row in rows if row.missing), key=lambda row: -row.due)
    for row in missing[:MAX_MISSING_NAMED]:
        last = f" It was last held by {holder_names(row.holders)}." if row.holders else ""
        line = f"shard {row.name} has no holder.{last} Start a worker with it as --data-root."
        console.print(printable(line), soft_wrap=True)
    if missing[1:]:
        part = sum(row.due for row in missing)
        console.print(f"{len(missing):,} shards have no holder: {part:.1%} of all samples", soft_wrap=True)
