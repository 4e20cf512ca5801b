"""``dtwowin plan``: what a run would read, hold and write."""

import argparse

from dtwowin._cli.analysis import add_analysis_arguments, plan_request
from dtwowin._cli.inputs import open_inputs, printable
from dtwowin._cli.workers import Workers, add_worker_arguments


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_analysis_arguments(parser)
    add_worker_arguments(parser)


def main(args: argparse.Namespace) -> None:
    from dtwowin._api.planning import describe

    workers, dataset = Workers(args), open_inputs(args)
    with workers.remote():
        request = plan_request(args, dataset, workers.budget)
    for line in repr(describe(request)).split("\n"):
        print(printable(line))
