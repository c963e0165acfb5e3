"""One worker's gradient, computed by all the ranks of a site. Only rank 0 keeps the replica."""

import json
import logging
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import asdict
from typing import Any

import numpy as np
import torch

from ..common.errors import RunError, Unsupported
from ..tasks.loading import explain
from ..training.gradient import BatchResult, GradientComputer
from ..training.layout import as_bytes
from ..training.merging import merge, outgoing
from ..training.trial_batches import copies
from ..training.work import Work
from .site import Site, exit_on_error

log = logging.getLogger(__name__)


class SiteComputer(GradientComputer):
    """A GradientComputer that splits each batch among the ranks of a site."""

    site: Site
    _frozen_to_share: set[str]  # of which the other ranks may have other values
    _failed = False

    def join(self, site: Site) -> None:
        self.site = site
        self.sampler.rank, self.sampler.ranks = site.rank, site.size
        self._frozen_to_share = set(self.setup.layout.frozen)

    def frozen_changed(self, names: Collection[str]) -> None:
        super().frozen_changed(names)
        self._frozen_to_share.update(names)

    def accumulate(
        self, work: Work, stale: Callable[[], bool], before: dict[str, torch.Tensor]
    ) -> BatchResult | None:
        layout = self.setup.layout
        at_start = copies(layout.buffers())
        with exit_on_error():
            self.site.order(json.dumps({"work": asdict(work)}).encode())
            results = self.compute_on_rank(work, stale)
        if not results:
            return None
        reports, unpack = [report for report, _ in results], layout.buffer_list.unpack
        self.loader.add_unreadable(detail for report in reports for detail in report["unreadable"])
        for rank, report in enumerate(reports):
            if report["unsupported"]:
                raise Unsupported(report["error"])
            if report["error"]:
                raise RunError(f"{report['error']}, on rank {rank}")
        self.used = [any(flags) for flags in zip(*(report["used"] for report in reports), strict=True)]
        changes = ((report["weight"], unpack(packed)) for report, packed in results)
        own = layout.buffers()
        for name, values in merge(changes, at_start, layout.rules).items():
            own[name].detach().copy_(values)
        loss, count = np.sum([report["sums"] for report in reports], axis=0).tolist()
        return self.divide(loss, count, self.changed_buffers(before))

    def compute_on_rank(
        self, work: Work, stale: Callable[[], bool] = lambda: False
    ) -> list[tuple[Any, bytes]]:
        """Every rank runs this, and makes the same collective calls whatever the task does.

        Rank 0 gets each rank's report and changed buffers, unless the work went stale.
        """
        site, layout = self.site, self.setup.layout
        before = self._share_model()
        batches, sums, error, changed = self.begin(work), np.zeros(2), "", {}
        unsupported = False
        steps = int(site.broadcast(torch.tensor([len(batches)])))  # rank 0 has the most
        for step in range(steps + 1):
            if site.broadcast(torch.tensor([int(stale())])):
                with suppress(Unsupported):  # the next round reports it
                    self.watch.end()
                return []
            try:
                if step < len(batches) and not error:
                    sums += self.backward(work, *batches[step])
                elif step == steps:
                    self.watch.end()
                    changed = outgoing(self.changed_buffers(before), before, layout.rules)
            except Exception as failure:
                error, unsupported = explain(failure), isinstance(failure, Unsupported)
                if not self._failed and not unsupported:
                    log.warning("round %d failed on rank %d", work.round, site.rank, exc_info=failure)
                self._failed = True

        site.reduce(self.gradient)
        report = {
            "sums": sums.tolist(),
            "weight": sum(weight for _, weight in batches),
            "used": self.used,
            "error": error,
            "unsupported": unsupported,
            "unreadable": self.loader.take_unreadable(),
        }
        reports = [json.loads(each) for each in site.gather(json.dumps(report).encode())]
        buffers = site.gather(layout.buffer_list.pack(changed))
        return list(zip(reports, buffers, strict=True))

    @torch.no_grad()
    def _share_model(self) -> dict[str, torch.Tensor]:
        """Give every rank rank 0's values, and return the buffers as they then are."""
        site, layout = self.site, self.setup.layout
        views = list(layout.views(self.gradient))  # free until the round begins
        if site.rank == 0:
            for parameter, part in views:
                part.copy_(parameter)
        site.broadcast(self.gradient)
        if site.rank != 0:
            for parameter, part in views:
                parameter.copy_(part)
        names = json.loads(site.broadcast_bytes(json.dumps(sorted(self._frozen_to_share)).encode()))
        for tensor in map(layout.frozen.__getitem__, names):  # one at a time, since each is copied on the way
            if tensor.numel():
                tensor.copy_(site.broadcast(as_bytes(tensor).clone()).view(tensor.dtype).view(tensor.shape))
        self.frozen_changed(names)
        self._frozen_to_share.clear()
        packed = layout.buffer_list.pack({} if site.rank else layout.buffers())
        before = layout.buffer_list.unpack(site.broadcast_bytes(packed))
        for name, buffer in layout.buffers().items():
            buffer.copy_(before[name])
        return before
