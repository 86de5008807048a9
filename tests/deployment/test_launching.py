"""What the launched programs are told, and that none outlives its launcher."""

import ast
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import psutil
import pytest
from deployment.watching import alive, wait_until

from flower_app.launch.processes import Processes

# Ray's own start-up decisions on a machine with a TPU-like device, under Windows' rule for the home
# folder. Ray is not started, and its requests are written down instead of sent.
ASK_RAY = """
import glob, ntpath, os, sys, requests

def forbid(event, arguments):
    if event in ("socket.connect", "socket.getaddrinfo", "socket.sendto"):
        raise SystemExit(event)

def write_down(url, **options):
    print(url)
    raise requests.ConnectionError

sys.addaudithook(forbid)
requests.get = write_down
from ray._common.usage.usage_lib import get_cluster_config_to_report
from ray._private.resource_and_label_spec import ResourceAndLabelSpec

glob.glob = lambda pattern, **options: ["/dev/accel0"] if pattern == "/dev/accel*" else []
ResourceAndLabelSpec(num_gpus=0).resolve(is_head=True, node_ip_address="127.0.0.1")
for paths in (os.path, ntpath):
    get_cluster_config_to_report(paths.expanduser("~/ray_bootstrap_config.yaml"))
"""

LAUNCHER = """
import sys, time
from pathlib import Path
from flower_app.launch.processes import Processes

detach = "import subprocess, sys; print(subprocess.Popen([*sys.argv[1:]], start_new_session=True).pid)"
launch = Processes(Path(sys.argv[1]))
launch.start([sys.executable, "-c", detach, sys.executable, "-c", "import time; time.sleep(900)"], "log").wait()
print(launch.tail("log"), flush=True)
time.sleep(120)
"""


@pytest.mark.parametrize(
    ("without", "asks"), [(None, ""), ("TPU_VISIBLE_CHIPS", "accelerator-type"), ("USERPROFILE", "meta-data")]
)
def test_ray_asks_no_metadata_address_under_our_settings(tmp_path, without, asks):
    environment = {name: value for name, value in Processes(tmp_path).environment.items() if name != without}
    ray = subprocess.run([sys.executable, "-c", ASK_RAY], env=environment, capture_output=True, text=True)
    assert ray.returncode == 0, ray.stderr
    assert asks in ray.stdout
    assert bool(ray.stdout) == bool(asks)


def test_a_killed_launcher_leaves_no_process(tmp_path):
    with subprocess.Popen([sys.executable, "-c", LAUNCHER, tmp_path], stdout=subprocess.PIPE) as launcher:
        orphan = psutil.Process(int(launcher.stdout.readline()))
        launcher.kill()
    wait_until(lambda: not alive(orphan))


def test_only_one_file_imports_flowers_internal_names():
    public = ("flwr.app", "flwr.clientapp", "flwr.common", "flwr.serverapp", "flwr.serverapp.strategy")
    root, users = Path(__file__).parents[2], set()
    for path in [*root.glob("flower_app/**/*.py"), *root.glob("dpqr_torch/**/*.py"), *root.glob("examples/**/*.py")]:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import) and any(alias.name.startswith("flwr") for alias in node.names):
                users.add(path.name)  # any name could be reached from there
            if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("flwr"):
                exported = import_module(node.module).__all__ if node.module in public else []
                if any(alias.name not in exported for alias in node.names):
                    users.add(path.name)
    assert users == {"internals.py"}
