"""Run the recipe on a throwaway one-node Slurm, through a time limit, and compare with an in-memory call.

Needs root. The daemons live in network and process namespaces of their own, and end with this script.
"""

import getpass
import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import xarray as xr

import dtwowin

SAMPLES = 2**26
CONFIGURATION = """\
ClusterName=check
SlurmctldHost={host}(127.0.0.1)
SlurmUser={user}
AuthInfo=socket={state}/munge.socket,cred_expire=10
StateSaveLocation={state}/controller
SlurmdSpoolDir={state}/node
SlurmctldPidFile={state}/slurmctld.pid
SlurmdPidFile={state}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SlurmdParameters=config_overrides
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=2
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
MpiDefault=none
MailProg=/bin/true
NodeName={host} NodeAddr=127.0.0.1 CPUs=8 RealMemory=16000
PartitionName=check Nodes=ALL Default=YES State=UP
"""


def call(command: str) -> str:
    return subprocess.run(command.split(), check=True, stdout=subprocess.PIPE, text=True).stdout.strip()


def wait_for(what: str, happened: Callable[[], object], seconds: float, pause: float = 1) -> None:
    deadline = time.monotonic() + seconds
    while not happened():
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {seconds} s for {what}")
        time.sleep(pause)


def start_slurm(state: Path) -> None:
    def start(command: str) -> None:
        with open(f"{command.split()[0]}.log", "w") as log:
            subprocess.Popen(command.split(), stdout=log, stderr=log)

    call("ip link set lo up")
    call("ip address add 127.0.0.2/8 dev lo")  # with 127.0.0.1 alone, getaddrinfo gives Slurm no IPv4 address
    host = socket.gethostname().split(".")[0]
    (state / "slurm.conf").write_text(CONFIGURATION.format(host=host, user=getpass.getuser(), state=state))
    os.environ["SLURM_CONF"] = str(state / "slurm.conf")
    for name in ("controller", "node"):
        (state / name).mkdir()
    state.chmod(0o711)  # munged wants everyone to be able to reach its socket
    call(f"mungekey --create --keyfile {state}/munge.key")
    files = (f"--{name}-file={state}/munge.{name}" for name in ("key", "pid", "seed"))
    start(f"munged --foreground --socket={state}/munge.socket {' '.join(files)}")
    wait_for("munged", (state / "munge.socket").exists, 10)
    start("slurmctld -D")
    start("slurmd -D")
    wait_for("an idle node", lambda: call("sinfo --noheader --format %t") == "idle", 60)


def run_recipe() -> None:
    noise = np.random.default_rng(0).standard_normal(SAMPLES + 5, np.float32)
    signals = xr.Dataset({"u": ("time", noise[5:]), "p": ("time", noise[:-5])})
    signals.chunk(time=2**19).to_zarr("signals.zarr", consolidated=False)
    for name in ("driver.py", "resume.sbatch"):
        shutil.copy(Path(__file__).with_name(name), name)
    job = call(
        "sbatch --parsable --time=2 --signal=B:USR1@30 --output=job.log resume.sbatch"
        " --interface lo --jobs 2 --cores 1 --job-memory 2GB"
        " -- signals.zarr --x u --y p --omega -16 16 --out result.zarr --checkpoint pieces"
    )
    # Without workers the job cannot finish, so it meets its time limit however fast the machine is.
    wait_for("the first pieces", lambda: len(list(Path().glob("pieces/*.npz"))) >= 3, 90, pause=0.02)
    call("scancel --name=dtwowin-worker --full --signal=KILL")
    wait_for("an empty queue", lambda: not call("squeue --noheader"), 420)

    log, record = Path("job.log").read_text(), call(f"scontrol show job {job}")
    print(log)
    assert "JobState=COMPLETED" in record and "Restarts=1" in record, record
    reused, total = map(int, re.findall(r"(\d+) of (\d+) pieces reused", log)[0])
    assert 0 < reused < total and "Traceback" not in log
    assert not list(Path().glob(".dtwowin-tls-*")), "a key was left behind"
    expected = dtwowin.csd(signals.u, signals.p, omega=(-16, 16))
    found = dtwowin.open_result("result.zarr").csd.load()
    error = np.abs(found.values - expected.values).max() / np.abs(expected.values).max()
    assert error < 1e-5, error
    print(
        f"Passed on {call('sinfo --version')}: differs from the in-memory spectrum by {error:.1e} of its peak"
    )


def main() -> None:
    if sys.argv[1:] != ["--inside"]:
        isolated = ["unshare", "--net", "--pid", "--fork", "--kill-child", "--mount-proc"]
        with tempfile.TemporaryDirectory() as state:
            script = [sys.executable, str(Path(__file__).resolve()), "--inside"]
            sys.exit(subprocess.run([*isolated, *script], cwd=state).returncode)
    assert [name for _, name in socket.if_nameindex()] == ["lo"], "the network is not isolated"
    os.environ["PATH"] = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    os.environ["DASK_CONFIG"] = str(Path.cwd() / "dask")  # dask-jobqueue writes its defaults there
    try:
        start_slurm(Path.cwd())
        run_recipe()
    except Exception:
        for log in [*Path().glob("*.log"), *Path().glob("worker-logs/*.err")]:
            print(f"--- {log}", *log.read_text().splitlines()[-20:], sep="\n", file=sys.stderr)
        raise


if __name__ == "__main__":
    main()
