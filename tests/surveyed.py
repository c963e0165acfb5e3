"""Build a built-in task for a master and its sites, in the order that a run on local data does."""

import json

from gradcode.tasks.internal import Role
from gradcode.tasks.loading import find_task, load_task


class Sites:
    """Surveys the shards and agrees. What would cross the network passes through JSON."""

    def __init__(self, name, shards, master=None, **options):
        self.name, self.options = name, options
        self.masters_options = options | ({"root": str(master)} if master else {})
        first = [load_task(name, {**options, "root": str(root)}, Role(True)) for root in shards]
        self.surveys = json.loads(json.dumps({f"shard {n}": task.survey() for n, task in enumerate(first)}))
        self.agreed = json.loads(json.dumps(find_task(name).agree(self.masters_options, self.surveys)))
        self.counts = sum(len(task.dataset()) for task in first), sum(len(task.val) for task in first)

    def master(self, **changes):
        return load_task(self.name, self.masters_options | changes, Role(False, self.agreed, *self.counts))

    def site(self, root):
        return load_task(
            self.name, {**self.options, "root": str(root)}, Role(True, self.agreed, *self.counts)
        )
