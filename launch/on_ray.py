"""`train_on_ray`: run a master as a child process, and its workers on the nodes of a Ray cluster."""

import os
import secrets
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from typing import Any

from ..common.errors import InputError
from ..common.values import join_address
from .call import checked_count, checked_run_dir, in_callers_words, result_of, start_master, wait
from .placement import Placement, check_some_node_fits, checked_resources
from .private_folder import private_folder
from .result import Result

CERTIFICATE_DAYS = 3650  # its key lasts only as long as the call


def train_on_ray(
    task: str | Callable[..., object],
    resources: Mapping[str, float] | None = None,
    settings: Mapping[str, Any] | None = None,
    *,
    run_dir: str | os.PathLike[str] | None = None,
    max_workers: int | None = None,
) -> Result:
    """Train a task with workers that come and go with a Ray cluster's nodes, and return the model.

    Call it on a node of the cluster. The master and the run folder are on that node.

    Args:
        task: As for `train`. Every node must be able to import a task that comes from a module.
        resources: What Ray reserves for one worker, as in `{"CPU": 4, "GPU": 1}`. By default one CPU.
        settings: Config keys, as for `train`.
        run_dir: The run folder. A run that is already there is resumed. By default a new one under runs/.
        max_workers: At most so many workers. By default as many as the nodes have room for.

    Raises:
        InputError: An argument, a setting or the task is wrong, or no node fits a worker.
        RunError: The run failed.
        KeyboardInterrupt: Once the master has written a checkpoint.
    """
    from ..tasks.loading import is_built_in
    from .given_task import name_task
    from .settings import write_config
    from .workers import refuse_local_data

    with in_callers_words(), private_folder() as folder:
        given, needs, path = name_task(task), checked_resources(resources), checked_run_dir(run_dir)
        config = write_config(folder.config, given.name, {} if settings is None else settings, None, path)
        refuse_local_data(config)
        least, most = config.cluster.min_workers, config.cluster.max_workers
        if max_workers is not None:
            most = min(most, checked_count("max_workers", max_workers))
        if least > most:
            raise InputError(f"settings: cluster.min_workers is {least}, and max_workers is {most}.")

        with _connected() as host:
            from .ray_workers import RayWorkers, living_nodes

            if not config.cluster.wait_timeout:
                check_some_node_fits(needs, living_nodes())
            for_master, for_workers = _new_credentials(host)
            for_workers["task"] = None if is_built_in(given.name) else given.name
            with closing(RayWorkers(needs, Placement(needs, least, most), folder, for_workers)) as workers:
                port = {"listen": join_address(host, 0), **for_master}
                master = start_master(given, folder, path, {"port": port})
                wait(master, folder, workers.tend)
                if folder.master_failure.exists():
                    workers.hear_last_words()
        return result_of(master, given, folder)


@contextmanager
def _connected() -> Iterator[str]:
    """Use the caller's connection to Ray, or have one for the while. Yields this node's address."""
    try:
        import ray
        from ray.util import client
    except ImportError as error:
        raise InputError(f"train_on_ray needs Ray ({error}): pip install 'gradcode[ray]'") from None
    was_connected = ray.is_initialized()
    if not was_connected:
        try:
            ray.init(address="auto")
        except ConnectionError as error:
            raise InputError(
                "no Ray cluster was found. Call train_on_ray() on a node of one, or call ray.init() first."
            ) from error
    try:
        if client.ray.is_connected():
            raise InputError(
                "the workers could not reach a master behind Ray Client (ray://). Run this program on a node "
                "of the cluster, such as with `ray job submit`."
            )
        yield ray.util.get_node_ip_address()
    finally:
        if not was_connected:
            ray.shutdown()


def _new_credentials(host: str) -> tuple[dict[str, str], dict[str, Any]]:
    """For the master and for the workers. They are in no file."""
    from ..transport.certificates import new_authority, new_master
    from ..transport.credentials import key_to_pem, to_pem

    authority, token = new_authority(CERTIFICATE_DAYS), secrets.token_urlsafe(32)
    master = new_master(authority, [host], CERTIFICATE_DAYS)
    certificate, key = to_pem(master.certificate).decode(), key_to_pem(master.key).decode()
    for_master = {"token": token, "certificate": certificate, "key": key}
    return for_master, {"token": token, "authority": to_pem(authority.certificate)}
