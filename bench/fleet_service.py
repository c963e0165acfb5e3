"""Train on a fleet: with a real master and a real worker behind each link, or in the simulator."""

from contextlib import closing
from pathlib import Path

from fleet_link import Links
from fleet_measure import task_of
from processes import Run

from gradcode.simulator.fleet import load_fleet
from gradcode.simulator.fleet_run import FleetRun
from gradcode.training.config_file import load_config
from gradcode.training.evaluation import evaluate

FLEETS = Path(__file__).parent / "fleets"
REAL = "real"  # the fleet whose devices are the processor's cores, with no sleeps


def fleet_named(name):
    """The fleet, and the file of the config that it trains."""
    model = REAL if name == REAL else "gpt" if "gpt" in name else "mlp"
    return load_fleet(FLEETS / f"{name}.toml"), FLEETS / f"train-{model}.toml"


def device_seed(seed, place):
    """Every contestant's machine in this place draws its stalls from the same stream."""
    return 1000 * seed + place


def serve(fleet, config, settings, seed=0, *, sleeps=True):
    """Returns the run's summary."""
    machines, task = fleet.machines(), load_config(config).task.name
    with Run() as run, closing(Links()) as links:
        master = run.master(
            *settings, f"train.seed={seed}", f"cluster.min_workers={len(machines)}", config=config
        )
        for place, (name, machine) in enumerate(machines.items()):
            device = {
                "FLEET_DEVICE": machine.model_dump_json(exclude_unset=True) if sleeps else "",
                "FLEET_SEED": str(device_seed(seed, place)),
            }
            run.worker(name, "--task", task, address=links.add(machine, run.address), env=device)
        run.finish(master)
        return run.summary()


def simulate(fleet, config):
    """Returns what `summary.json` would hold."""
    run = FleetRun(task_of(config), config, fleet, config.train.seed)
    for _ in run.rounds():
        pass
    return run.loop.totals.model_dump() | {"metrics": evaluate(task_of(config), run.trainer.export())}
