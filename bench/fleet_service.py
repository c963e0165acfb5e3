"""Train on a fleet with real processes: a master, and a worker behind a link for each machine."""

from contextlib import closing
from pathlib import Path

from fleet_link import Links
from processes import Run

from gradcode.simulator.fleet import load_fleet
from gradcode.training.config_file import load_config

FLEETS = Path(__file__).parent / "fleets"


def fleet_named(name):
    """The fleet, and the file of the config that it trains."""
    return load_fleet(FLEETS / f"{name}.toml"), FLEETS / f"train-{'gpt' if 'gpt' in name else 'mlp'}.toml"


def serve(fleet, config, settings, seed=0):
    """Returns the run's summary and its rounds."""
    machines, task = fleet.machines(), load_config(config).task.name
    with Run() as run, closing(Links()) as links:
        master = run.master(
            *settings, f"train.seed={seed}", f"cluster.min_workers={len(machines)}", config=config
        )
        for i, (name, machine) in enumerate(machines.items()):
            device = {
                "FLEET_DEVICE": machine.model_dump_json(exclude_unset=True),
                "FLEET_SEED": f"{seed}{i:03}",
            }
            run.worker(name, "--task", task, address=links.add(machine, run.address), env=device)
        run.finish(master)
        return run.summary(), run.rounds()
