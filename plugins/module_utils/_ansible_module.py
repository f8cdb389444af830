"""The glue to AnsibleModule: shared options, errors and the masking of secrets."""

from __future__ import annotations

import typing as t

from ansible.module_utils.basic import AnsibleModule, env_fallback

from ._advised_commands import ModuleWording, Wording
from ._audit.findings import worded
from ._borrow_pyyaml import borrowed_yaml
from ._errors import K3sTokenError

try:
    from ansible.module_utils.secrets import register_secret
except ImportError:  # Before ansible-core 2.22.
    register_secret = None

Result = dict[str, t.Any]
Options = dict[str, dict[str, t.Any]]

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
        module.fail_json(**_worded(module, {"msg": str(error)}))
    except OSError as error:
        module.fail_json(msg=f"{error}. Fix that, then run again.")
    else:
        for warning in result.pop("warnings", []):
            module.warn(warning)
        (module.fail_json if result.pop("failed", False) else module.exit_json)(**_worded(module, result))


def _worded(module: AnsibleModule, result: Result) -> Result:
    """A step's advice stays data, for the controller to word."""
    if module.params.get("step"):
        return result
    wording = ModuleWording()
    texts = {"msg": wording.apply(result["msg"])} if result.get("msg") else {}
    if result.get("managed"):  # It speaks of a job, and the module that reports it has no such option.
        texts["managed"] = Wording().apply(result["managed"])
    plan = {"plan": list(map(wording.apply, result["plan"]))} if "plan" in result else {}
    findings = {"findings": worded(result["findings"], wording)} if "findings" in result else {}
    return {**result, **texts, **plan, **findings}


def mask_in_output(secret: str) -> str:
    """For a secret that the module returns. On older cores, the action plugin hides the whole result instead."""
    if register_secret is not None:
        register_secret(secret)
    return secret
