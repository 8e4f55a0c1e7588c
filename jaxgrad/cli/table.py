import argparse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file")
