"""``dtwowin plot``: draw a stored result."""

import argparse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result")


def main(args: argparse.Namespace) -> None:
    raise ValueError("plots are not written yet")
