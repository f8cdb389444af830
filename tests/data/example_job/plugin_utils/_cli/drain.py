from .confirmation import add_confirmation, run_once_confirmed
from .variable_flags import add_variable


def add_drain(parser):
    add_variable(parser, "--stage", variable="stage")
    add_confirmation(parser)
    parser.set_defaults(run=lambda options, console: run_once_confirmed("drain", options, console))
