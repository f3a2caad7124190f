"""`unbake doctor`."""

import argparse
from pathlib import Path
from typing import Any

from .. import device_survey, doctor
from ..diagnosis import report
from ..formats.devices import REPORT_NAME
from ..install import llvm
from .terminal import Terminal, say


def add_parser(commands: Any) -> None:
    parser = commands.add_parser("doctor", help="Report the device, versions and remedies")
    parser.add_argument(
        "--fix", action="store_true", help="download a working LLVM if there is none (about 60 MB)"
    )
    parser.add_argument(
        "--self-test", action="store_true", help="check each device's results, a GPU's against the CPU's"
    )
    parser.add_argument(
        "--report",
        nargs="?",
        const=Path(REPORT_NAME),
        type=Path,
        metavar="FILE",
        help=f"also test and time each device, and write a file for a bug report (default: {REPORT_NAME})",
    )
    parser.set_defaults(run=run)


def run(args: argparse.Namespace, terminal: Terminal) -> int:
    if args.report:
        report.check_destination(args.report)
    if args.fix:
        llvm.install()
    if args.self_test:
        device_survey.forget(passes=True)
    findings = doctor.examine(announce=lambda stage: say(f"{stage}. That takes a minute or two."))
    if args.self_test and not findings[-1].fatal:
        findings += doctor.self_test()
    say(*map(str, findings))
    if args.report:
        report.write_report(args.report, findings, terminal)
        terminal.close()
        say(f"Wrote {args.report}.")
    return int(any(finding.fatal for finding in findings))
