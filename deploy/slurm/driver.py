"""Start Dask workers as Slurm jobs, and do one ``dtwowin run`` on them. Its arguments follow ``--``."""

import argparse
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

from dask_jobqueue import SLURMCluster
from distributed import Security


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    add = parser.add_argument
    add("--interface", required=True, help="the network between the nodes, such as ib0")
    add("--jobs", type=int, default=4, help="worker jobs to submit (default 4)")
    add("--cores", type=int, default=8, help="of each job; one worker a core (default 8)")
    add("--job-memory", default="16GB", help="of each job (default 16GB)")
    add("--walltime", default="01:00:00", help="of each job (default 01:00:00)")
    add("--partition")
    add("--account")
    add("run", nargs="+", metavar="ARGUMENT", help="for dtwowin run")
    return parser.parse_args()


def write_identity(folder: str) -> tuple[str, str]:
    """A certificate and key for this run alone: without TLS, anyone on the network could run code as you."""
    identity = Security.temporary()
    certificate, key = Path(folder, "cert.pem"), Path(folder, "key.pem")
    certificate.write_text(identity.tls_client_cert)
    key.write_text(identity.tls_client_key)
    return str(certificate), str(key)


def start_cluster(args: argparse.Namespace, certificate: str, key: str) -> SLURMCluster:
    files = {}
    for role in ("client", "scheduler", "worker"):
        files |= {f"tls_{role}_cert": certificate, f"tls_{role}_key": key}
    return SLURMCluster(
        cores=args.cores,
        processes=args.cores,
        memory=args.job_memory,
        walltime=args.walltime,
        queue=args.partition,
        account=args.account,
        interface=args.interface,
        job_name="dtwowin-worker",
        log_directory="worker-logs",
        security=Security(require_encryption=True, tls_ca_file=certificate, **files),
        # Dask's HTTP pages ask for no certificate.
        scheduler_options={"dashboard_address": "127.0.0.1:0"},
        worker_extra_args=["--dashboard-address", "127.0.0.1:0"],
    )


def main() -> int:
    args = parse_arguments()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # unwinding cancels the worker jobs
    # In the current folder, which the workers share. Only its owner can read it.
    with tempfile.TemporaryDirectory(prefix=".dtwowin-tls-", dir=Path.cwd()) as folder:
        certificate, key = write_identity(folder)
        with start_cluster(args, certificate, key) as cluster:
            cluster.scale(jobs=args.jobs)
            command = [sys.executable, "-m", "dtwowin", "run", *args.run]
            command += ["--scheduler", cluster.scheduler_address]
            command += ["--tls-ca-file", certificate, "--tls-cert", certificate, "--tls-key", key]
            with subprocess.Popen(command) as run:
                try:
                    return run.wait()
                finally:
                    run.terminate()


if __name__ == "__main__":
    sys.exit(main())
