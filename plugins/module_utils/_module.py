"""The glue to AnsibleModule: shared options, the command runner, errors and the masking of secrets."""

from __future__ import annotations

import threading
import typing as t

from ansible.module_utils.basic import AnsibleModule, env_fallback

from ._bounded_run import run_bounded
from ._errors import K3sTokenError
from ._lending import borrowed_yaml

try:
    from ansible.module_utils.secrets import register_secret
except ImportError:  # Before ansible-core 2.22.
    register_secret = None

Result = dict[str, t.Any]
Options = dict[str, dict[str, t.Any]]

_PLUGIN_TIMEOUT = 60.0
_KILLED = -9

COMMON_OPTIONS: Options = {"root": {"type": "path", "default": "/"}, "lent_yaml": {"type": "str", "no_log": True}}
NODE_OPTIONS: Options = {**COMMON_OPTIONS, "service": {"type": "str"}}


def _kube_option(name: str, kind: str, alias: str | None = None, **more: t.Any) -> tuple[str, dict[str, t.Any]]:
    variables = [f"K8S_AUTH_{each.upper()}" for each in (name, alias) if each]
    return name, {"type": kind, "aliases": [alias] if alias else [], "fallback": (env_fallback, variables), **more}


KUBE_OPTIONS: Options = dict(
    [
        _kube_option("kubeconfig", "raw"),
        _kube_option("context", "str"),
        _kube_option("host", "str"),
        _kube_option("api_key", "str", no_log=True),
        _kube_option("username", "str"),
        _kube_option("password", "str", no_log=True),
        _kube_option("validate_certs", "bool", "verify_ssl"),
        _kube_option("ca_cert", "path", "ssl_ca_cert"),
        _kube_option("client_cert", "path", "cert_file"),
        _kube_option("client_key", "path", "key_file", no_log=False),
        _kube_option("proxy", "str", no_log=True),
        _kube_option("no_proxy", "str"),
        _kube_option("persist_config", "bool", default=True),
        _kube_option("impersonate_user", "str"),
        _kube_option("impersonate_groups", "list", elements="str"),
    ],
    kubeconfig_content={"type": "str", "no_log": True},
    **COMMON_OPTIONS,
)


def run_module(options: Options, work: t.Callable[[AnsibleModule], Result], **rules: t.Any) -> None:
    module = AnsibleModule(argument_spec=options, supports_check_mode=True, **rules)
    try:
        with borrowed_yaml(module.params["lent_yaml"]):
            result = work(module)
    except K3sTokenError as error:
        module.fail_json(msg=str(error))
    except OSError as error:
        module.fail_json(msg=f"{error}. Mend that, then run again.")
    else:
        for warning in result.pop("warnings", []):
            module.warn(warning)
        (module.fail_json if result.pop("failed", False) else module.exit_json)(**result)


class Commands:
    """Runs commands for the core, each with a time limit."""

    def __init__(self, module: AnsibleModule) -> None:
        self._module = module

    def run(self, argv: t.Sequence[str], timeout: float) -> tuple[int, str, str]:
        timers: list[threading.Timer] = []

        def supervise(process: t.Any) -> None:
            timers.append(threading.Timer(timeout, process.kill))
            timers[0].start()

        try:
            status, stdout, stderr = self._module.run_command(
                list(argv),
                expand_user_and_vars=False,
                handle_exceptions=False,
                errors="replace",
                before_communicate_callback=supervise,
            )
        except OSError as error:
            return 127, "", str(error.strerror)
        finally:
            for timer in timers:
                timer.cancel()
        return 124 if status == _KILLED else status, stdout, stderr

    def run_plugin(self, argv: t.Sequence[str], variables: t.Mapping[str, str], interactive: bool) -> tuple[int, str]:
        return run_bounded(argv, variables, _PLUGIN_TIMEOUT, interactive=False, show_errors=False)


def mask_in_output(secret: str) -> str:
    """For a secret that the module returns. On older cores, the action plugin hides the whole result instead."""
    if register_secret is not None:
        register_secret(secret)
    return secret
