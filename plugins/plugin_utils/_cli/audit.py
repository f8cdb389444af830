"""audit: what the API shows, or with an inventory the whole fleet."""

from __future__ import annotations

from argparse import Namespace

from ...module_utils._audit.ca_checks import ages
from ...module_utils._audit.findings import SEVERITIES, Report, gravest_first, reaches_severity, worded
from ...module_utils._handlers.audit_api import api_findings, published_cas
from .._audit_report import format_report
from .commands import Parser
from .console import Console
from .kubectl_flags import add_kube, connect
from .playbook_report import playbook_report
from .run_playbook import add_inventory, wants_fleet
from .shared_flags import add_no_headers, add_output
from .variable_flags import plugin_wording


def add_audit(parser: Parser) -> None:
    parser.examples(
        "kubectl k3stoken audit --fail-on high", "kubectl k3stoken audit -i inventory.yml -o html > audit.html"
    )
    add_output(parser, "table", "html")
    add_no_headers(parser)
    parser.add_argument("--fail-on", choices=SEVERITIES, help="exit with 1 if a finding is this grave, or more")
    parser.add_argument("--max-age", metavar="AGE", help="with -i: a token is old after this (default: 365d)")
    add_inventory(parser)
    add_kube(parser)
    parser.set_defaults(run=_audit)


def _audit(options: Namespace, console: Console) -> int:
    if wants_fleet(options):
        variables = {"k3stoken_audit_max_age": options.max_age}
        report: Report = playbook_report("audit", "k3stoken_audit_file", variables, options, console)
    else:
        connection = connect(options, console)
        found, born = api_findings(connection.api), published_cas(connection.identity)
        authorities = ages(born, connection.api.cluster_time())
        report = {
            "findings": worded(gravest_first(found), plugin_wording("audit")),
            "hosts": [],
            "tokens": {},
            "authorities": authorities,
        }
        console.say("This is what the API shows. Add -i INVENTORY or --discover for the nodes, datastore and all CAs.")
    if options.output == "yaml":
        console.structured(report, "yaml")
    else:
        lines = format_report(report, options.output).splitlines()
        rows_alone = options.no_headers and options.output in ("text", "table")
        console.data(*(lines[1 : 1 + len(report["findings"])] if rows_alone else lines))
    return int(reaches_severity(report, options.fail_on))
