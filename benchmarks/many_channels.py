"""The default fit on a simulated BCM circuit of few and of many channels, with its time and memory.

python benchmarks/many_channels.py [--channels 100 1000]
"""

import argparse
import resource
import time

import numpy as np
from cohorts import judged
from rules import skill
from workers import Row, fitted, workers

import steer_pl
from steer_pl.simulators import instruments
from steer_pl.simulators.experiment import Experiment

SEED, SESSIONS, NOISE = 100, 20, 0.25


def measure(channels: int) -> Row:
    experiment = Experiment("voltage", "bcm", SEED, units=channels)
    simulation, weights = experiment.run(experiment.blocks(SESSIONS))
    activity = instruments.with_noise(simulation.activity, np.random.default_rng(0), NOISE)
    recordings = steer_pl.Recordings(activity, simulation.stimulus, protocol=simulation.protocol, simulated=True)
    began = time.process_time()
    with fitted(recordings) as run:
        costs = {"seconds": time.process_time() - began, "GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6}
    return costs | judged(run, weights[..., :channels]) | {"skill": skill(run, experiment, weights[-1], "bcm")}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--channels", type=int, nargs="+", default=[100, 1000])
    for channels in parser.parse_args().channels:
        with workers(1) as pool:  # a new process, whose peak of memory is this fit's
            row = pool.submit(measure, channels).result()
        print(f"{channels} simulated channels:", ", ".join(f"{name} {value:.2f}" for name, value in row.items()))


if __name__ == "__main__":
    main()
