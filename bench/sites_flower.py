"""Flower's server and client for the race of sites. sites.py starts them, with the Python that has flwr."""

import argparse
import contextlib
import json
import math
import os
import time
from pathlib import Path

os.environ.update(FLWR_TELEMETRY_ENABLED="0", FLWR_DISABLE_UPDATE_CHECK="1")  # flwr reads them on import

import flwr
import grpc
from flwr.client import NumPyClient, start_client
from flwr.common import ndarrays_to_parameters
from flwr.server import ServerConfig, SimpleClientManager, start_server
from flwr.server.strategy import FedAvg, FedProx
from sites_client import Client, Setting, load_weights, weights_of
from sites_task import MACHINES, Site, device_from_environment, starting_model


class TimeIsUp(Exception):
    """Ends the server's loop, which counts only rounds."""


def serve(options, setting):
    """Train, and then score the model of every round, off the clock."""
    task, clients = Site(options.root), SimpleClientManager()
    model, times, models, answers = starting_model(task, options.seed), [], [], []

    def keep(number, weights, _config):
        if number == 0:
            clients.wait_for(len(MACHINES))
        times.append(time.monotonic())
        models.append(weights)
        if times[-1] - times[0] >= min(options.limit, setting.decay_seconds):
            raise TimeIsUp

    def note_answers(results):
        answers.extend(metrics["place"] for _, metrics in results)
        return {}

    arguments = {
        "min_fit_clients": 1,
        "min_available_clients": 1,
        "fraction_evaluate": 0.0,
        "initial_parameters": ndarrays_to_parameters(weights_of(model)),
        "on_fit_config_fn": lambda _: {"lr": setting.rate(times[-1] - times[0])},
        "fit_metrics_aggregation_fn": note_answers,
        "evaluate_fn": keep,
    }
    strategy = FedProx(proximal_mu=setting.mu, **arguments) if setting.mu else FedAvg(**arguments)
    timeout = setting.timeout_seconds(model)
    config = ServerConfig(num_rounds=10**9, round_timeout=timeout if math.isfinite(timeout) else None)
    with contextlib.suppress(TimeIsUp):
        start_server(server_address=options.address, config=config, strategy=strategy, client_manager=clients)
    rounds = len(times) - 1
    curve = [
        (at - times[0], task.evaluate(load_weights(model, weights)))
        for at, weights in zip(times, models, strict=True)
    ]
    missed = [1 - answers.count(place) / rounds for place in range(len(MACHINES))]
    result = {"curve": curve, "rounds": rounds, "missed": missed, "flwr": flwr.__version__}
    options.out.write_text(json.dumps(result))
    os._exit(0)  # the server's threads still wait on the clients


class SiteClient(NumPyClient):
    """Answers when the emulated device would be done. Its real arithmetic is hidden in that time."""

    def __init__(self, options, setting):
        device, seed = device_from_environment(), int(os.environ["FLEET_SEED"])
        self.client = Client(Site(options.root), options.place, device, setting, seed)
        self.place, self.began = options.place, time.monotonic()

    def fit(self, parameters, config):
        start = time.monotonic() - self.began
        weights, done = self.client.fit(parameters, config["lr"], config.get("proximal_mu", 0.0), start)
        time.sleep(max(0.0, self.began + done - time.monotonic()))
        return weights, len(self.client.data), {"place": self.place}


def join(options, setting):
    """Connect again at once whenever a round's timeout has ended the stream."""
    client = SiteClient(options, setting).to_client()
    while True:
        with contextlib.suppress(grpc.RpcError):
            start_client(server_address=options.address, client=client, insecure=True, max_retries=1)
        time.sleep(0.01)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("address")
    parser.add_argument("root")
    parser.add_argument("setting", type=json.loads)
    parser.add_argument("--place", type=int, help="be the client of this site, and not the server")
    parser.add_argument("--seed", type=int)
    parser.add_argument("--limit", type=float)
    parser.add_argument("--out", type=Path)
    options = parser.parse_args()
    (serve if options.place is None else join)(options, Setting(**options.setting))


if __name__ == "__main__":
    main()
