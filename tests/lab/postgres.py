"""The distribution's own Postgres, on a system host of its own."""

PASSWORD = "database-s3cret"


def start_postgres(host):
    """Returns its `datastore-endpoint`."""
    installed = [path.name for path in host.path("/usr/lib/postgresql").glob("*")]
    assert installed, "The hosts' image is older than tests/lab/build-image. `make test` builds it anew."
    version = installed[0]
    host.run(["pg_dropcluster", version, "main"])
    options = ["--pgoption=listen_addresses=*", "--pgoption=fsync=off", "--port=5432"]
    host.run(["pg_createcluster", *options, version, "main"])
    with host.path(f"/etc/postgresql/{version}/main/pg_hba.conf").open("a") as rules:
        rules.write("host k3s k3s samenet scram-sha-256\n")
    host.systemctl("start", f"postgresql@{version}-main")
    for statement in (f"CREATE USER k3s PASSWORD '{PASSWORD}'", "CREATE DATABASE k3s OWNER k3s"):
        host.run(["runuser", "-u", "postgres", "--", "psql", "-c", statement])
    return f"postgres://k3s:{PASSWORD}@{host.address}:5432/k3s?sslmode=disable"
