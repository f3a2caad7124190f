"""`unbake doctor`."""

import argparse
from typing import Any

from .. import doctor
from ..install import llvm
from .terminal import Terminal


def add_parser(commands: Any) -> None:
    parser = commands.add_parser("doctor", help="Report the device, versions and remedies")
    parser.add_argument(
        "--fix", action="store_true", help="download a working LLVM if there is none (about 60 MB)"
    )
    parser.add_argument(
        "--self-test", action="store_true", help="check each device's results, a GPU's against the CPU's"
    )
    parser.set_defaults(run=run)


def run(args: argparse.Namespace, _: Terminal) -> int:
    if args.fix:
        llvm.install()
    findings = doctor.examine()
    if args.self_test and not findings[-1].fatal:
        findings += doctor.self_test()
    print(*findings, sep="\n")
    return int(any(finding.fatal for finding in findings))
