"""The handler of every step."""

from __future__ import annotations

import typing as t

from .._steps.step import Step
from .encryption.add_and_activate_key import activate_encryption_key, add_encryption_key, save_encryption_config
from .encryption.record_key_rotation import mark_key_rotation_done, record_key_rotation
from .encryption.reencrypt_secrets import reencrypt_secrets, rotate_encryption_keys
from .encryption.restart_with_keys import restart_with_encryption_keys, verify_encryption_key, wait_for_encryption_keys
from .join.existing_nodes import delete_node, read_node_password_hashes
from .join.install import fetch_binary
from .join.join_node import join_node, resume_server_join
from .join.survey_host import compare_node_password, survey_for_join
from .pods.find_old_pods import count_old_pods, list_old_pods
from .pods.restart_old_pods import restart_old_pods
from .renew.record_renewal import mark_renewal_done, record_renewal
from .renew.renew_agent import renew_agent_certificates
from .renew.renew_server import renew_server_certificates, wait_for_new_certificates
from .renew.verify_certificates import verify_certificates
from .restore.cluster_reset import reset_from_snapshot
from .restore.finish_restore import mark_restore_done
from .restore.rejoin_server import rejoin_server
from .restore.snapshot_sources import unpack_snapshot
from .restore.start_first_server import start_first_server
from .restore.stop_and_keep_data import move_datastore_aside, stop_for_restore
from .restore.survey_host import inspect_snapshot, install_service, read_all_tokens, survey_for_restore
from .revoke.delete_tokens_and_nodes import delete_tokens_and_nodes
from .revoke.prove_revocation import verify_old_credentials_refused
from .revoke.record_revocation import mark_revocation_done, record_revocation, record_revoked_keys
from .revoke.replace_cas import prepare_for_new_cas, replace_cas, replace_ipsec_key, restore_lost_files
from .revoke.restart_with_new_cas import restart_with_new_cas, wait_for_new_cas
from .revoke.unpublish_cas import unpublish_retired_cas
from .rotate.datastore_token import rotate_datastore_token
from .rotate.restart_with_token import restart_with_new_token
from .rotate.rewrite_server_token import rewrite_server_token
from .rotate.update_agent import update_agent_token
from .shared.admin_kubeconfig import fetch_kubeconfig
from .shared.bootstrap_tokens import create_bootstrap_tokens, delete_bootstrap_tokens
from .shared.lock_and_keyring import fetch_server_tokens, record_tokens, release_cluster_lock, take_cluster_lock
from .shared.node_passwords import delete_node_passwords
from .shared.reconnect_agent import reconnect_agent, wait_for_agent
from .shared.snapshots import confirm_s3_upload, save_snapshot
from .shared.token_records import record_node_tokens, record_token_backup
from .shared.verify_server import list_nodes_and_members, verify_server_token
from .step_context import StepContext
from .step_outcome import Outcome
from .survey import survey_host

Handler = t.Callable[[StepContext, t.Any], Outcome]


def _by_step(*handlers: Handler) -> dict[type[Step], Handler]:
    """A handler's parameter `step` has the type of the step that it carries out."""
    return {t.get_type_hints(handler)["step"]: handler for handler in handlers}


HANDLERS = _by_step(
    survey_host,
    fetch_server_tokens,
    take_cluster_lock,
    release_cluster_lock,
    record_tokens,
    save_snapshot,
    confirm_s3_upload,
    verify_server_token,
    list_nodes_and_members,
    create_bootstrap_tokens,
    delete_bootstrap_tokens,
    delete_node_passwords,
    record_node_tokens,
    record_token_backup,
    reconnect_agent,
    wait_for_agent,
    count_old_pods,
    list_old_pods,
    restart_old_pods,
    rotate_datastore_token,
    rewrite_server_token,
    restart_with_new_token,
    update_agent_token,
    survey_for_join,
    read_node_password_hashes,
    compare_node_password,
    fetch_binary,
    join_node,
    resume_server_join,
    delete_node,
    survey_for_restore,
    inspect_snapshot,
    read_all_tokens,
    install_service,
    unpack_snapshot,
    stop_for_restore,
    move_datastore_aside,
    reset_from_snapshot,
    start_first_server,
    rejoin_server,
    mark_restore_done,
    record_revocation,
    record_revoked_keys,
    delete_tokens_and_nodes,
    replace_cas,
    prepare_for_new_cas,
    restart_with_new_cas,
    wait_for_new_cas,
    restore_lost_files,
    replace_ipsec_key,
    unpublish_retired_cas,
    verify_old_credentials_refused,
    fetch_kubeconfig,
    mark_revocation_done,
    record_renewal,
    renew_server_certificates,
    wait_for_new_certificates,
    renew_agent_certificates,
    verify_certificates,
    mark_renewal_done,
    record_key_rotation,
    save_encryption_config,
    add_encryption_key,
    activate_encryption_key,
    reencrypt_secrets,
    rotate_encryption_keys,
    restart_with_encryption_keys,
    wait_for_encryption_keys,
    verify_encryption_key,
    mark_key_rotation_done,
)
