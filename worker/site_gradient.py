"""One worker's gradient, computed by all the ranks of a site. Only rank 0 keeps the replica."""

import json
import logging
from collections.abc import Callable
from dataclasses import asdict

import torch

from ..common.errors import RunError
from ..tasks.loading import explain
from ..training.assignment import Work
from ..training.gradient import GradientComputer, Sum
from ..training.layout import average_buffers
from .site import Site

log = logging.getLogger(__name__)


class SiteComputer(GradientComputer):
    site: Site
    _frozen_sent = 0
    _failed = False

    def join(self, site: Site) -> None:
        self.site = site
        self.sampler.rank, self.sampler.ranks = site.rank, site.size

    def add_up(self, work: Work, stale: Callable[[], bool], before: dict[str, torch.Tensor]) -> Sum | None:
        self.site.tell(json.dumps({"work": asdict(work)}).encode())
        return self.take_part(work, stale)

    def take_part(self, work: Work, stale: Callable[[], bool] = lambda: False) -> Sum | None:
        """Every rank runs this, and makes the same collective calls whatever goes wrong on it."""
        site, layout = self.site, self.setup.layout
        before = self._share_model()
        batches, loss, error, changed = self.begin(work), 0.0, "", {}
        steps = int(site.broadcast(torch.tensor([len(batches)])))  # rank 0 has the most
        for step in range(steps + 1):
            if site.broadcast(torch.tensor([int(stale())])):
                return None
            try:
                if step < len(batches) and not error:
                    loss += self.backward(work, *batches[step])
                elif step == steps:
                    changed = self.changed_buffers(before)
            except Exception as failure:
                error = explain(failure)
                if not self._failed:
                    log.warning("round %d failed on rank %d", work.round, site.rank, exc_info=failure)
                self._failed = True

        site.add_up(self.gradient)
        report = {
            "loss": loss,
            "weight": sum(weight for _, weight in batches),
            "used": self.used,
            "error": error,
            "unreadable": self.loader.news(),
        }
        reports = [json.loads(each) for each in site.collect(json.dumps(report).encode())]
        buffers = site.collect(layout.buffer_list.pack(changed))
        if site.rank:
            return None
        self.loader.pass_on(detail for each in reports for detail in each["unreadable"])
        for rank, each in enumerate(reports):
            if each["error"]:
                raise RunError(f"{each['error']}, on rank {rank}")
        self.used = [any(flags) for flags in zip(*(each["used"] for each in reports), strict=True)]
        weighted = [
            (each["weight"], layout.buffer_list.unpack(b)) for each, b in zip(reports, buffers, strict=True)
        ]
        return Sum(sum(each["loss"] for each in reports), average_buffers(weighted))

    @torch.no_grad()
    def _share_model(self) -> dict[str, torch.Tensor]:
        """Give every rank rank 0's values, and return the buffers as they then are."""
        site, layout = self.site, self.setup.layout
        views = list(layout.views(self.gradient))  # free until the round begins
        for parameter, part in [] if site.rank else views:
            part.copy_(parameter)
        site.broadcast(self.gradient)
        for parameter, part in views if site.rank else []:
            parameter.copy_(part)
        new_frozen = self._frozen_sent != self.replica.frozen_loads
        self._frozen_sent = self.replica.frozen_loads
        frozen = site.tell(layout.frozen_list.pack(layout.frozen if new_frozen else {}))
        for name, values in layout.frozen_list.unpack(frozen).items():
            layout.frozen[name].copy_(values)
        before = layout.buffer_list.unpack(
            site.tell(layout.buffer_list.pack({} if site.rank else layout.buffers()))
        )
        for name, buffer in layout.buffers().items():
            buffer.copy_(before[name])
        return before
