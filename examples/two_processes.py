"""One fit across two processes, each of which makes its own share of the lives.

On a cluster, start `work` once on each machine, with the first machine's address.
"""

import socket
import subprocess
import sys

import jax
import numpy as np

import jaxgrad as jg


def work(address: str, index: int) -> None:
    jax.distributed.initialize(
        address, 2, index, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
    lifetimes = 10 * np.random.default_rng(index).weibull(1.5, 5000)
    share = jg.lifetimes(exit=np.minimum(lifetimes, 15), event=lifetimes < 15)
    fit = jg.fit(jg.Weibull(), share, distributed=True)
    if index == 0:
        print(fit)


def main() -> None:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    commands = [[sys.executable, __file__, address, str(index)] for index in range(2)]
    processes = [subprocess.Popen(command, stdout=subprocess.PIPE, text=True) for command in commands]
    print(*(process.communicate()[0] for process in processes), sep="", end="")
    if any(process.returncode for process in processes):
        sys.exit("A process failed.")


if __name__ == "__main__":
    work(sys.argv[1], int(sys.argv[2])) if sys.argv[1:] else main()
