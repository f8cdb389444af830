"""The API stays up through a rotation, and it is the hand-over of etcd's leadership that keeps it so."""

import re

import pytest
from support.availability import reading
from support.marks import LONG, long
from support.plan_driver import Driver


@pytest.mark.parametrize("servers", [3, long(5)])
def test_no_read_fails(lab, servers):
    cluster = lab.cluster(["config"] * servers, quick=False)

    with reading(cluster) as results:
        rotation = Driver(cluster).run()
    assert all(results)
    assert len(results) > 10
    assert "handed etcd leadership" in rotation.said

    with reading(cluster) as without:
        Driver(cluster, hand_over=False).run()
    assert not all(without)
    print(f"failed reads: {results.count(False)} of {len(results)}; without: {without.count(False)} of {len(without)}")


@LONG
def test_a_gateway_that_does_not_answer_is_a_warning(lab):
    cluster = lab.cluster(["config"] * 3)
    driver = Driver(cluster)

    def hide_gateway(_, wave):
        if wave and wave.step.name == "restart-with-new-token" and wave.hosts == ["s3"]:
            path = f"{cluster['s3'].server_dir}/db/etcd/config"
            cluster["s3"].write(
                path, re.sub(r"(listen-client-urls: ).*", r"\1https://127.0.0.1:1", cluster["s3"].read(path))
            )

    assert "leadership was not handed over" in driver.run(hide_gateway).said
