"""What the ranks of a site do between rounds: rank 0 gives the orders, and the others follow."""

import json
from dataclasses import replace

from ..codec.parallel import use_threads
from ..common.cores import usable_cores
from ..common.errors import InputError, Shareable, describe
from ..training.description import Description, first_difference
from ..training.work import Work
from .engine import Engine, prepare
from .settings import Settings
from .site import Site, exit_on_error, own_device
from .site_gradient import SiteComputer


class Ranks:
    """This process as one rank of a site that torchrun started."""

    def __init__(self, settings: Settings) -> None:
        self.settings = replace(settings, device=own_device(settings.device))
        prepare(self.settings)
        with exit_on_error():
            self.site = Site(self.settings.device)
        if self.site.rank == 0:  # torchrun gives each rank one thread, but this one alone encodes
            use_threads(settings.threads or usable_cores())

    def build(self, config: str) -> Engine:
        """On rank 0. The master checks only this rank's task, so the others' are compared with it here."""
        with exit_on_error():
            self.site.order(json.dumps({"config": config, "micro_batch": self.settings.micro_batch}).encode())
            engine, reports = self._build(config)
        for rank, report in enumerate(reports):
            if "error" in report:
                raise (Shareable if "shareable" in report else InputError)(f"rank {rank}: {report['error']}")
            theirs, ours = (Description.model_validate_json(r["description"]) for r in (report, reports[0]))
            difference = first_difference(theirs, ours, owner="rank 0's")
            if [each.name for each in theirs.shards] != [each.name for each in ours.shards]:
                difference = "its shards differ from rank 0's. Every rank needs the same --data-root."
            if difference:
                raise InputError(f"rank {rank}: {difference}")
        assert engine
        return engine

    def _build(self, config: str) -> tuple[Engine | None, list[dict[str, str]]]:
        try:
            engine = Engine(self.settings, config, SiteComputer)
            assert isinstance(engine.computer, SiteComputer)
            engine.computer.join(self.site)
            built, report = engine, {"description": engine.description}
        except Exception as error:
            built, report = None, {"error": describe(error)}
            report |= {"shareable": "yes"} if isinstance(error, Shareable) else {}
        return built, [json.loads(each) for each in self.site.gather(json.dumps(report).encode())]

    def dismiss(self) -> None:
        with exit_on_error():
            self.site.order()

    @exit_on_error()
    def follow(self) -> None:
        engine = None
        for message in iter(self.site.order, b""):  # an empty order dismisses
            order = json.loads(message)
            if "config" in order:
                engine = None  # or two models would be in memory at once
                # Each rank cuts the batch up itself, and all must cut it alike.
                self.settings = replace(self.settings, micro_batch=order["micro_batch"])
                engine, _ = self._build(order["config"])
            elif engine and isinstance(engine.computer, SiteComputer):
                engine.computer.compute_on_rank(Work(**order["work"]))
