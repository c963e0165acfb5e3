"""The Prometheus metrics."""

from collections.abc import Callable, Collection, Mapping

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    ProcessCollector,
    disable_created_metrics,
    start_http_server,
)

from ..common.errors import InputError
from ..common.values import join_address, parse_address
from ..rounds.records import RoundRecord, ShardTotals, Totals
from ..rounds.round import Outcome
from ..training.config import Config

BUCKET_SECONDS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 25, 50, 100, 300)
PHASES = ("download", "wait", "compute", "encode", "upload")
FAILURES = (Outcome.NON_FINITE, Outcome.INVALID, Outcome.SET_ASIDE, Outcome.ERROR)


class Metrics:
    """The master's Prometheus series. A worker's are removed when it leaves."""

    def __init__(self, count_workers: Callable[[], int]) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)

        def gauge(name: str, meaning: str, *labels: str) -> Gauge:
            return Gauge(f"gradcode_{name}", meaning, labels, registry=registry)

        def counter(name: str, meaning: str, *labels: str) -> Counter:
            return Counter(f"gradcode_{name}", meaning, labels, registry=registry)

        def histogram(name: str, meaning: str, *labels: str) -> Histogram:
            return Histogram(f"gradcode_{name}", meaning, labels, registry=registry, buckets=BUCKET_SECONDS)

        self._rounds = counter("rounds_total", "Rounds that have ended.")
        self._steps = counter("steps_total", "Rounds that made a step.")
        self.rollbacks = counter("rollbacks_total", "Returns to a checkpoint after the model was lost.")
        self._round = gauge("round", "Rounds that have ended, with those before a restart.")
        self._planned = gauge("planned_rounds", "train.rounds.")
        self._finished = gauge("finished", "1 once the last round has ended, or the run was ended early.")
        self._min_workers = gauge("min_workers", "cluster.min_workers.")
        self._checkpoint = gauge("checkpoint_round", "The round of the newest checkpoint.")
        self._interval = gauge("checkpoint_interval_rounds", "train.checkpoint_every.")
        self._float32 = counter("float32_bytes_total", "What the payloads would have taken unquantized.")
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
        self._failures = counter(
            "worker_failures_total", "Failures, even where other uploads counted.", "worker", "outcome"
        )
        self._p = gauge("worker_straggler_probability", "Estimated chance of missing the deadline.", "worker")
        self._bits = gauge("worker_bits", "Bits a coordinate in the worker's uploads.", "worker")
        self._share = gauge("worker_share_ratio", "The worker's share of the data.", "worker")
        self._batch = gauge("worker_batch_samples", "Samples in the worker's batch.", "worker")
        self._expected = counter(
            "worker_expected_answers_total", "The sum of 1 - p over its rounds.", "worker"
        )
        self._phases = counter(
            "worker_phase_seconds_total", "Its answers' latency, by phase.", "worker", "phase"
        )
        self._busy = counter(
            "worker_busy_seconds_total", "Its device's time on samples that counted.", "worker"
        )
        self._samples = counter("worker_samples_total", "Its samples that counted.", "worker")
        self._lag = gauge("worker_lag_rounds", "How many updates its newest gradient was behind.", "worker")
        self._alone = counter("alone_seconds_total", "What the fastest worker alone would have needed.")
        self._missing = gauge("shards_missing", "Shards of local data of which no holder is here.")
        self._holders = gauge("shard_holders", "Workers here that hold the shard.", "shard")
        self._due = gauge("shard_due_ratio", "The shard's part of all samples.", "shard")
        self._achieved = gauge("shard_achieved_ratio", "Its part of the weight in all steps.", "shard")
        self._shards: set[str] = set()
        self._last_round = 0

    def begin(self, config: Config, totals: Totals) -> None:
        self._last_round = config.train.rounds
        self._planned.set(config.train.rounds)
        self._min_workers.set(config.cluster.min_workers)
        self._interval.set(config.train.checkpoint_every)
        self._reached(totals.rounds)
        self.checkpointed(totals.rounds)

    def _reached(self, number: int) -> None:
        self._round.set(number)
        self._finished.set(number >= self._last_round)

    def finished(self) -> None:
        """For a run that ends well before its last round."""
        self._finished.set(1)

    def checkpointed(self, number: int) -> None:
        self._checkpoint.set(number)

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
        self._reached(record.round)
        self._float32.inc(record.float32_bytes)
        self._duration.observe(record.seconds)
        self._deadline.set(record.deadline)
        self._alone.inc(record.alone_seconds)
        if record.loss is not None:
            self._steps.inc()
            self._loss.set(record.loss)
        self._bytes.labels("up").inc(record.bytes_up)
        self._bytes.labels("down").inc(record.bytes_down)
        for worker in record.workers:
            if worker.name in present:
                self._outcomes.labels(worker.name, worker.outcome).inc()
                self._p.labels(worker.name).set(worker.p)
                self._bits.labels(worker.name).set(worker.bits)
                self._share.labels(worker.name).set(worker.share)
                self._batch.labels(worker.name).set(worker.batch)
                self._expected.labels(worker.name).inc(1 - worker.p)
                self._busy.labels(worker.name).inc(worker.busy)
                self._samples.labels(worker.name).inc(worker.samples)
                if worker.samples:
                    self._lag.labels(worker.name).set(worker.lag)
        for name in record.idle:
            if name in present:
                self._share.labels(name).set(0)
                self._batch.labels(name).set(0)

    def shards(self, shards: Mapping[str, ShardTotals], holders: Mapping[str, Collection[str]]) -> None:
        for name in self._shards - shards.keys():
            for metric in (self._holders, self._due, self._achieved):
                metric.remove(name)
        self._shards = set(shards)
        self._missing.set(len(shards.keys() - holders.keys()))
        for name, shard in shards.items():
            self._holders.labels(name).set(len(holders.get(name, ())))
            self._due.labels(name).set(shard.due)
            self._achieved.labels(name).set(shard.achieved)

    def evaluated(self, number: int, scores: Mapping[str, float | None]) -> None:
        self._scored.set(number)
        for name, value in scores.items():
            self._scores.labels(name).set(float("nan") if value is None else value)

    def answered(self, name: str, seconds: float, spent: Mapping[str, float]) -> None:
        self._latency.labels(name).observe(seconds)
        for phase, part in spent.items():
            self._phases.labels(name, phase).inc(part)

    def failed(self, name: str, outcome: Outcome) -> None:
        self._failures.labels(name, outcome).inc()

    def welcome(self, name: str) -> None:
        """Counters start at 0, or `increase` would miss the first event."""
        for metric in (self._expected, self._busy, self._samples):
            metric.labels(name)
        for outcome in FAILURES:
            self._failures.labels(name, outcome)
        for outcome in Outcome:
            self._outcomes.labels(name, outcome)

    def forget(self, name: str) -> None:
        gauges = self._p, self._bits, self._share, self._batch, self._lag
        for metric in (*gauges, self._latency, self._expected, self._busy, self._samples):
            metric.remove(name)
        for outcome in Outcome:
            self._outcomes.remove(name, outcome)
        for outcome in FAILURES:
            self._failures.remove(name, outcome)
        for phase in PHASES:
            self._phases.remove(name, phase)
