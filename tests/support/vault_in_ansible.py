"""The vault store inside a real Ansible with no cluster. Ansible keeps global state, so each request gets a fork."""

import json
import os
import sys
import traceback
from types import SimpleNamespace

from ansible.cli.playbook import PlaybookCLI
from ansible.playbook.play import Play
from ansible.plugins.loader import init_plugin_loader
from ansible.template import Templar

init_plugin_loader()

from ansible_collections.k3stoken.fleet.plugins.module_utils._errors import K3sTokenError  # noqa: E402
from ansible_collections.k3stoken.fleet.plugins.module_utils._tokens.token_formats import fingerprint  # noqa: E402
from ansible_collections.k3stoken.fleet.plugins.plugin_utils._stores.store_interface import Secret  # noqa: E402
from ansible_collections.k3stoken.fleet.plugins.plugin_utils._stores.variable_resolver import Resolver  # noqa: E402
from ansible_collections.k3stoken.fleet.plugins.plugin_utils._stores.vault_store import VaultStore  # noqa: E402


def answer(folder, arguments, play, read=None, store=None):
    os.chdir(folder)
    cli = PlaybookCLI(["ansible-playbook", *arguments, "play.yml"])
    cli.parse()
    loader, inventory, manager = cli._play_prereqs()
    play = Play.load(play, variable_manager=manager, loader=loader)
    variables = {host.name: manager.get_vars(play=play, host=host) for host in inventory.get_hosts(play.hosts)}
    if read:
        return {
            host: str(Templar(loader=loader, variables=own).template(own[read]))
            for host, own in variables.items()
            if read in own
        }
    secrets = {role: token and Secret(fingerprint(token), token) for role, token in store["tokens"].items()}
    cluster = SimpleNamespace(**store["cluster"])
    try:
        opened = VaultStore(store["path"], store["names"], Resolver(manager, play, list(variables)), lambda: cluster)
        return {"outcome": getattr(opened, store["stage"])(secrets)}
    except K3sTokenError as error:
        return {"error": str(error)}


for line in sys.stdin:
    if not os.fork():
        try:
            reply = answer(**json.loads(line))
        except BaseException:
            reply = {"crash": traceback.format_exc()}
        print(json.dumps(reply), flush=True)
        os._exit(0)
    os.wait()
