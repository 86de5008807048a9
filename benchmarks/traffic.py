"""Rounds and bytes for each site on the demo's design, and a run of 100 sites on the Simulation Engine."""

import time

from common import print_table

from dpqr_torch.cli import main as dpqr
from dpqr_torch.engine.coordinator import Coordinator
from dpqr_torch.settings import Settings
from dpqr_torch.simulation.designs import DEMO_ROWS, demo_table
from dpqr_torch.sites import Roster
from dpqr_torch.statistics import wire

SITES = 100


def traffic(**options):
    """Count the queries' text and the answers' numbers. Flower's own envelope is left out."""
    table = demo_table(0, 1)
    run = Coordinator(Settings(delta=1 / DEMO_ROWS, random_state=0, **options), Roster.of([table.info]))
    rows, down, up = table.rows(table.info.columns), 0, 0
    while run.result is None:
        answer = wire.answer(run.queries, rows)
        down, up = down + len(wire.encode(run.queries)), up + answer.nbytes
        run.receive_total(answer)
    return run.result.rounds, down, up


def line(options):
    rounds, down, up = traffic(**options)
    return [f"`{options}`", rounds, f"{down / 1e3:,.0f}", f"{up / 1e3:,.0f}"]


def main() -> None:
    runs = [{}, {"inference": "all"}, {"method": "paper"}]
    print_table(["settings", "rounds", "kB to a site", "kB from a site"], map(line, runs))
    start = time.perf_counter()
    code = dpqr(["demo", "--sites", str(SITES)])
    print(f"{SITES} sites: exit code {code} after {time.perf_counter() - start:.0f} seconds")


if __name__ == "__main__":
    main()
