"""Two Ray nodes on loopback, of which one dies in the middle of a job: ray_cluster.py JOBS.toml.

It runs in a network namespace of its own, which has nothing but loopback.
"""

import fcntl
import os
import socket
import struct
import subprocess
import sys
import time
from pathlib import Path

import psutil
from ray.cluster_utils import Cluster

SET_FLAGS, UP = 0x8914, 1
jobs = Path(sys.argv[1])
assert [name for _, name in socket.if_nameindex() if psutil.net_if_stats()[name].isup] == []
fcntl.ioctl(socket.socket(), SET_FLAGS, struct.pack("16sH22x", b"lo", UP))
node = {"num_cpus": 1, "node_ip_address": "127.0.0.1", "object_store_memory": 80 << 20}
checks = {"health_check_initial_delay_ms": 0, "health_check_period_ms": 1000}
cluster = Cluster(
    initialize_head=True, head_node_args=node | {"include_dashboard": False, "_system_config": checks}
)
try:
    second = cluster.add_node(**node)
    raylet = psutil.Process(second.all_processes["raylet"][0].process.pid)
    with subprocess.Popen([sys.executable, "-m", "unbake", "batch", jobs, "--ray", cluster.address]) as batch:
        victims = []
        while not victims:
            assert batch.poll() is None, "it ended before the second node had a job"
            time.sleep(0.05)
            victims = [p for p in raylet.children(recursive=True) if "unbake.supervised" in p.cmdline()]
        victims[0].parent().kill()
        cluster.remove_node(second, allow_graceful=False)
        assert not psutil.wait_procs(victims, 30)[1] or victims[0].status() == psutil.STATUS_ZOMBIE
        print("killed a worker", flush=True)
finally:
    cluster.shutdown()
os._exit(batch.returncode)
