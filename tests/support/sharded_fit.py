"""Fit the standard panel on several CPU devices or processes, and print the results as JSON.

python sharded_fit.py                     two devices in one process
python sharded_fit.py PORT PROCESS [quit]  one of two processes; with "quit", the second leaves after the first fit
"""

import json
import os
import re
import sys
from pathlib import Path

import jax
from panels import FORMULA, simulated

import twoway_jax as tw

CHAINS = tw.MH(chains=2, draws=20, warmup=10)


def panel():
    # Each half of 64 units needs no padding, so a unit gets the same random numbers wherever it is held.
    return simulated(n_units=64)


def results(fit):
    return {"coef": fit.coef().tolist(), "se": fit.se().tolist(), "counts": [fit.nobs, fit.n_units, fit.n_periods]}


def all_results(data, **options):
    penalty = tw.fit(FORMULA, data, correction="PE", bandwidth=1, **options)
    posterior = tw.fit(FORMULA, data, method="posterior", correction="PE", bandwidth=1, sampler=CHAINS, **options)
    extras = {"ape": penalty.ape().iloc[:, :2].to_numpy().tolist(), "clustered": penalty.se({"CRV1": "id"}).tolist()}
    return {"penalty": results(penalty) | extras, "posterior": results(posterior)}


def largest_message(folder):
    """The most values that one collective operation of the compiled programs moves."""
    sizes = [1]
    for path in Path(folder).glob("*cpu_after_optimizations.txt"):
        for shapes in re.findall(
            r"= (.*?) (?:all-reduce|all-gather|all-to-all|collective-permute)\(", path.read_text()
        ):
            sizes += re.findall(r"\w+\[([\d,]+)\]", shapes)
    return max(int(size) for dimensions in sizes for size in str(dimensions).split(","))


def main(port=None, process=None, action=None):
    jax.config.update("jax_platforms", "cpu")
    if port is None:
        jax.config.update("jax_num_cpu_devices", 2)
        found = all_results(panel(), devices=2)
        return found | {"longest_axis_sent": largest_message(os.environ["DUMP_FOLDER"])}
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=int(process),
        cluster_detection_method="deactivate",
        coordinator_bind_address=address,
        heartbeat_timeout_seconds=30,
    )
    own = panel().query("id <= 32" if process == "0" else "id > 32")
    if action == "quit":
        tw.fit(FORMULA, own, method="mle", devices="all")
        if process == "1":
            os._exit(0)
    return all_results(own, devices="all")


if __name__ == "__main__":
    print("RESULTS", json.dumps(main(*sys.argv[1:])))
