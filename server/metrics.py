"""The Prometheus metrics."""

import contextlib
from collections.abc import Callable, Collection, Mapping

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    ProcessCollector,
    start_http_server,
)

from ..common.errors import InputError
from ..common.values import join_address, parse_address
from ..training.round import Outcome
from .records import RoundRecord

SECONDS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 25, 50, 100, 300)


class Metrics:
    def __init__(self, count_workers: Callable[[], int]) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)

        def gauge(name: str, meaning: str, *labels: str) -> Gauge:
            return Gauge(f"gradcode_{name}", meaning, labels, registry=registry)

        def counter(name: str, meaning: str, *labels: str) -> Counter:
            return Counter(f"gradcode_{name}", meaning, labels, registry=registry)

        def histogram(name: str, meaning: str, *labels: str) -> Histogram:
            return Histogram(f"gradcode_{name}", meaning, labels, registry=registry, buckets=SECONDS)

        self._rounds = counter("rounds_total", "Rounds that have ended.")
        self._duration = histogram("round_duration_seconds", "Length of a round, with the master's step.")
        self._deadline = gauge("deadline_seconds", "The newest round's deadline.")
        gauge("workers", "Connected workers whose model and data match.").set_function(count_workers)
        self._loss = gauge("train_loss", "Training loss of the newest step.")
        self._loss.set(float("nan"))
        self._scores = gauge("evaluation_score", "The newest evaluation, by the task's own names.", "metric")
        self._scored = gauge("evaluation_round", "The round whose model was evaluated last.")
        self._bytes = counter("payload_bytes_total", "Gradient (up) and model (down) bytes.", "direction")
        self._latency = histogram("worker_latency_seconds", "From assignment to whole upload.", "worker")
        self._outcomes = counter(
            "worker_rounds_total", "Rounds with a share, by outcome.", "worker", "outcome"
        )
        self._p = gauge("worker_straggler_probability", "Estimated chance of missing the deadline.", "worker")
        self._bits = gauge("worker_bits", "Bits a coordinate in the worker's uploads.", "worker")
        self._share = gauge("worker_share_ratio", "The worker's share of the data.", "worker")

    def serve(self, address: str) -> str:
        """Answer on /metrics from a thread. Returns the address, with the port that 0 became."""
        host, port = parse_address(address, "--metrics-listen")
        try:
            server, _ = start_http_server(port, host, self.registry)
        except OSError as error:
            raise InputError(f"cannot serve metrics on {address}: {error.strerror}.") from None
        return join_address(host, server.server_port)

    def add(self, record: RoundRecord, present: Collection[str]) -> None:
        self._rounds.inc()
        self._duration.observe(record.seconds)
        self._deadline.set(record.deadline)
        if record.loss is not None:
            self._loss.set(record.loss)
        self._bytes.labels("up").inc(record.bytes_up)
        self._bytes.labels("down").inc(record.bytes_down)
        for worker in record.workers:
            if worker.name in present:
                self._outcomes.labels(worker.name, worker.outcome).inc()
                self._p.labels(worker.name).set(worker.p)
                self._bits.labels(worker.name).set(worker.bits)
                self._share.labels(worker.name).set(worker.share)
        for name in record.idle:
            if name in present:
                self._share.labels(name).set(0)

    def evaluated(self, number: int, scores: Mapping[str, float | None]) -> None:
        self._scored.set(number)
        for name, value in scores.items():
            self._scores.labels(name).set(float("nan") if value is None else value)

    def answered(self, name: str, seconds: float) -> None:
        self._latency.labels(name).observe(seconds)

    def welcome(self, name: str) -> None:
        """Counters start at 0, or `increase` would miss the first event."""
        for outcome in Outcome:
            self._outcomes.labels(name, outcome)

    def forget(self, name: str) -> None:
        series = [(metric, (name,)) for metric in (self._latency, self._p, self._bits, self._share)]
        for metric, labels in [*series, *((self._outcomes, (name, outcome)) for outcome in Outcome)]:
            with contextlib.suppress(KeyError):
                metric.remove(*labels)
