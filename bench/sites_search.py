"""Tune FedAvg and FedProx for the race of sites, on a virtual clock in one process."""

import json
import math
import sys
from statistics import geometric_mean

import numpy as np
from fleet_service import device_seed
from sites_client import TIME_LIMIT, Client, Setting, load_weights, transfer_seconds, weights_of
from sites_results import seconds_to
from sites_task import FLEETS, MACHINES, Device, Site, starting_model

CHOSEN = FLEETS / "sites-flower.toml"
TUNING_SEED = 100
SECONDS_BETWEEN_SCORES = 3
RECONNECT_ROUND_TRIPS = 2
MIN_GAIN = 0.02  # of the cost, for which the search moves

# Common practice, and the other extreme: one large step a round, which with kept momentum is pooled SGD.
STARTS = [
    Setting(steps=10, batch=32, lr=0.05),
    Setting(steps=1, batch=128, lr=0.1, momentum=0.9, keep_momentum=True),
]
# The search walks along each of these for as long as that helps.
LADDERS = {
    "lr": [0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.4, 0.8],
    "steps": [1, 2, 3, 5, 10, 20, 50, 100, 200, 400],
    "batch": [8, 16, 32, 64, 128, 256, 512],
    "momentum": [0.0, 0.5, 0.8, 0.9, 0.95],
    "keep_momentum": [False, True],
    "partial_after": [math.inf, 1.0, 0.5],
    "by_size": [False, True],
    "decay_seconds": [50, 75, 105, 150, TIME_LIMIT, math.inf],
}
TIMEOUTS = [1.1, 1.5, 2.5, math.inf]
LATE_DECAYS = [(105, 0.5), (150, 0.5), (150, 0.8), (TIME_LIMIT, 0.5), (TIME_LIMIT, 0.8)]
MUS = [0.001, 0.01, 0.1, 1.0, 3.0]


def simulate(test, shards, setting, seed):
    """Flower's rounds, with no time for the server or the protocol. Yields (seconds, scores)."""
    model, machines = starting_model(test, seed), list(MACHINES.values())
    seeds = [device_seed(seed, place) for place in range(len(shards))]
    clients = [
        Client(shard, place, Device(machines[place], seeds[place]), setting, seeds[place])
        for place, shard in enumerate(shards)
    ]
    transfer, timeout = transfer_seconds(model), setting.timeout_seconds(model)
    weights, connected_at = weights_of(model), np.zeros(len(clients))
    now, scored_at, end = 0.0, 0.0, min(setting.decay_seconds, TIME_LIMIT)
    while now < end:
        results, sizes, closes = [], [], now
        for place in np.flatnonzero(connected_at <= now):
            trained, done = clients[place].fit(weights, setting.rate(now), setting.mu, now + transfer[place])
            arrives = done + transfer[place]
            closes = max(closes, min(arrives, now + timeout))
            if arrives <= now + timeout:
                results.append(trained)
                sizes.append(len(clients[place].data))
            else:  # Flower ends a late client's stream
                reconnecting = RECONNECT_ROUND_TRIPS * machines[place].round_trip
                connected_at[place] = max(done, now + timeout) + reconnecting
        if results:
            sizes = np.array(sizes, np.float32)
            weights = [np.average(layers, 0, sizes) for layers in zip(*results, strict=True)]
        now = closes
        if not all(np.isfinite(layer).all() for layer in weights):
            return
        if now >= min(end, scored_at + SECONDS_BETWEEN_SCORES):
            scored_at = now
            yield now, test.evaluate(load_weights(model, weights))


class Search:
    """The trials so far. Each is run once, and then read from the journal."""

    def __init__(self, root, folders, targets, journal):
        self.test, self.shards = Site(root), [Site(folder) for folder in folders]
        self.targets, self.journal, self.curves = targets, journal, {}

    def _trial(self, setting):
        curve = []
        for seconds, scores in simulate(self.test, self.shards, setting, TUNING_SEED):
            curve.append((seconds, {"accuracy": scores["accuracy"]}))
            if scores["accuracy"] >= max(self.targets):
                break
        return curve

    def cost(self, setting):
        """The geometric mean of the times to the targets.

        A target that it misses counts as the time limit, doubled for each point that is lacking.
        """
        if setting.mu and setting.steps == 1:
            return math.inf
        is_new = setting not in self.curves
        curve = self.curves[setting] = self.journal.once(("trial", setting), lambda: self._trial(setting))
        best = max((scores["accuracy"] for _, scores in curve), default=0.0)
        times = [seconds_to(curve, each) or TIME_LIMIT * 2 ** (100 * (each - best)) for each in self.targets]
        if is_new:
            print(f"{geometric_mean(times):7.1f} s, {best:.1%}", *setting, file=sys.stderr, flush=True)
        return geometric_mean(times)

    def _walk(self, best, key):
        ladder = LADDERS[key]
        for direction in (1, -1):
            while 0 <= (place := ladder.index(getattr(best, key)) + direction) < len(ladder):
                moved = best._replace(**{key: ladder[place]})
                tried = [moved]
                if key in ("steps", "momentum"):  # more of either calls for a lower rate
                    rates = LADDERS["lr"]
                    rate = rates[np.clip(rates.index(best.lr) - direction, 0, len(rates) - 1)]
                    tried.append(moved._replace(lr=rate))
                if self.cost(moved := min(tried, key=self.cost)) > (1 - MIN_GAIN) * self.cost(best):
                    break
                best = moved
        return best

    def descend(self, best):
        """Improve one setting after another, until none helps."""
        while True:
            before = best
            for key in LADDERS:
                best = self._walk(best, key)
            best = min([best, *(best._replace(timeout=each) for each in TIMEOUTS)], key=self.cost)
            if best == before:
                return best

    def _late_decay(self, best):
        """A rate that stays high and then falls quickly may beat both a constant one and a whole cosine."""
        late = [best._replace(decay_seconds=end, hold=hold) for end, hold in LATE_DECAYS]
        return min([best, *late], key=self.cost)

    def choose(self):
        """FedProx begins at each of FedAvg's optima. It takes two steps or more: with one it is FedAvg."""
        optima = [self.descend(start) for start in STARTS]
        starts = [each._replace(steps=max(2, each.steps), mu=MUS[1]) for each in optima]
        proximal = min(starts, key=self.cost)
        proximal = min((proximal._replace(mu=mu) for mu in MUS), key=self.cost)
        for key in ("lr", "steps", "batch", "partial_after"):
            proximal = self._walk(proximal, key)
        return {"fedavg": self._late_decay(min(optima, key=self.cost)), "fedprox": self._late_decay(proximal)}

    def quickest(self):
        """For each target, the least seconds of any trial, or None."""
        times = [[seconds_to(curve, each) for curve in self.curves.values()] for each in self.targets]
        return [min(filter(None, each), default=None) for each in times]


def store(chosen):
    lines = ["# Written by `python bench/sites.py --search`. sites_client.py explains the keys."]
    for name, setting in chosen.items():
        values = {key: "inf" if x == math.inf else json.dumps(x) for key, x in setting._asdict().items()}
        lines += ["", f"[{name}]", *(f"{key} = {value}" for key, value in values.items())]
    CHOSEN.write_text("\n".join(lines) + "\n")
