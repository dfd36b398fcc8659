"""The Helm chart, linted, validated, and its commands run on loopback."""

import os
import runpy
import signal
import subprocess
from contextlib import ExitStack
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import urlopen

import dask
import pytest
import yaml
from distributed import Security

import geonorm_dask as gn
from tests.support.campaigns import add_frame
from tests.support.processes import free_port, listening, started, tool, wait_until

ROOT = Path(__file__).parents[2]
RECIPE = 'inputs = ["/data/in/*.tif"]\noutput = "/data/out/{stem}.tif"\nstate = "/data/state"\nsettle = 0\n'
CAMPAIGN = {"campaign": {"recipe": RECIPE}, "storage": {"existingClaim": "frames"}}
WATCHING = {**CAMPAIGN, "campaign": {"recipe": RECIPE, "watch": True}}
EVERYTHING = {
    "campaign": {"recipe": RECIPE, "schedule": "*/15 * * * *"},
    "storage": {"existingClaim": "frames", "forWorkers": False},
    "s3": {"existingSecret": "keys", "endpoint": "http://storage:9000"},
    "tls": {"existingSecret": "certificates"},
    "worker": {"autoscaling": {"enabled": True}, "cpu": 0.5},
    "networkPolicy": {"clients": [{"podSelector": {"matchLabels": {"app": "notebook"}}}]},
}


def helm(action, values, *more):
    command = [tool("helm"), action, *more, ROOT / "helm/geonorm", "--kube-version", "1.31.0", "--values", "-"]
    return subprocess.run(command, input=yaml.dump(values), capture_output=True, text=True)


def rendered(values):
    result = helm("template", values, "test")
    assert result.returncode == 0, result.stderr
    return [item for item in yaml.safe_load_all(result.stdout) if item]


def containers(items):
    jobs = [item["spec"].get("jobTemplate", item)["spec"] for item in items if "spec" in item]
    return {(found := job["template"]["spec"]["containers"][0])["name"]: found for job in jobs if "template" in job}


@pytest.mark.parametrize("values", [{}, CAMPAIGN, WATCHING, EVERYTHING])
def test_it_is_valid_and_exposes_nothing(values, tmp_path):
    assert (result := helm("lint", values, "--strict")).returncode == 0, result.stdout
    (tmp_path / "all.yaml").write_text(yaml.dump_all(items := rendered(values)))
    result = subprocess.run(
        [tool("kubernetes-validate"), "--strict", tmp_path / "all.yaml"], capture_output=True, text=True
    )
    assert (result.returncode, "WARN" in result.stdout + result.stderr) == (0, False), result.stdout
    by_kind = {item["kind"]: item for item in items}
    assert by_kind["Service"]["spec"]["type"] == "ClusterIP"
    assert all(rule["from"] for rule in by_kind["NetworkPolicy"]["spec"]["ingress"])
    assert [containers(items)[name]["command"][:2] for name in ("scheduler", "worker")] == [
        ["dask", "scheduler"],
        ["dask", "worker"],
    ]
    assert any(word.removeprefix("--nthreads=").isdigit() for word in containers(items)["worker"]["command"])
    assert "envFrom" not in containers(items)["scheduler"]
    assert ("envFrom" in containers(items)["worker"]) == ("s3" in values)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"worker": {"threads": 0.5}}, "threads"),
        ({"wroker": {}}, "wroker"),
        ({"campaign": {"recipe": RECIPE}}, "existingClaim"),
    ],
)
def test_bad_values(values, message):
    result = helm("template", values, "test")
    assert (result.returncode, message in result.stderr) == (1, True)


def test_a_watcher_is_a_deployment_that_prometheus_can_find():
    scrapers = [{"namespaceSelector": {"matchLabels": {"name": "monitoring"}}}]
    items = rendered(
        {**WATCHING, "metrics": {"serviceMonitor": {"enabled": True}}, "networkPolicy": {"scrapers": scrapers}}
    )
    named = {(item["kind"], item["metadata"]["name"].removeprefix("test-geonorm")): item for item in items}
    service, monitor = named["Service", "-metrics"], named["ServiceMonitor", ""]["spec"]
    assert monitor["selector"]["matchLabels"].items() <= service["metadata"]["labels"].items()
    assert (
        service["spec"]["selector"].items()
        <= named["Deployment", "-campaign"]["spec"]["template"]["metadata"]["labels"].items()
    )
    assert (
        monitor["endpoints"][0]["port"]
        == service["spec"]["ports"][0]["name"]
        == containers(items)["campaign"]["ports"][0]["name"]
    )
    assert named["NetworkPolicy", ""]["spec"]["ingress"][-1] == {"from": scrapers, "ports": [{"port": 9464}]}


def test_the_rendered_commands_run_a_campaign_over_tls(tmp_path):
    port, dashboard, security = free_port(), free_port(), Security.temporary()
    places = {
        "/data/": f"{tmp_path}/",
        "/recipe/": f"{tmp_path}/",
        "/tls/": f"{tmp_path}/",
        "test-geonorm-scheduler": "127.0.0.1",
    }

    def local(text):
        for old, new in places.items():
            text = text.replace(old, new)
        return text

    def start(name, health):
        values = {
            **WATCHING,
            "metrics": {"port": health},
            "listen": "127.0.0.1",
            "tls": {"existingSecret": "x"},
            "worker": {"healthPort": health},
        }
        items = rendered({**values, "scheduler": {"port": port, "dashboardPort": dashboard}})
        (tmp_path / "recipe.toml").write_text(
            local(next(item["data"]["recipe.toml"] for item in items if "data" in item))
        )
        container = containers(items)[name]
        environment = {**os.environ, "DASK_CONFIG": str(ROOT / "cluster/dask.yaml")}
        environment |= {item["name"]: local(item["value"]) for item in container["env"]}
        return stack.enter_context(started(list(map(local, container["command"])), env=environment))

    for name, text in {
        "ca.crt": security.tls_ca_file,
        "tls.crt": security.tls_client_cert,
        "tls.key": security.tls_client_key,
    }.items():
        (tmp_path / name).write_text(text)
    for name in "abc":
        add_frame(tmp_path, name)
    with ExitStack() as stack:
        # The campaign comes first, and must wait for its scheduler.
        campaign = start("campaign", metrics := free_port())
        wait_until(lambda: listening(metrics))
        with pytest.raises(HTTPError, match="503"):
            urlopen(f"http://127.0.0.1:{metrics}/ready")
        ports = {dashboard: "scheduler", free_port(): "worker"}
        for health, name in ports.items():
            start(name, health)
        for health in ports:
            wait_until(lambda health=health: listening(health))
            probe = containers(rendered({**CAMPAIGN, "tls": {"existingSecret": "x"}}))[ports[health]]["livenessProbe"][
                "httpGet"
            ]
            assert urlopen(f"{probe.get('scheme', 'http')}://127.0.0.1:{health}{probe['path']}").read() == b"ok"
        wait_until(lambda: b'geonorm_frames{status="done"} 3' in urlopen(f"http://127.0.0.1:{metrics}/metrics").read())
        for kind in ("startup", "readiness", "liveness"):
            path = containers(rendered(WATCHING))["campaign"][f"{kind}Probe"]["httpGet"]["path"]
            assert urlopen(f"http://127.0.0.1:{metrics}{path}").read() == b"ok"
        campaign.terminate()
        assert campaign.wait(60) == 128 + signal.SIGTERM
    assert [gn.open(path).shape for path in (tmp_path / "out").iterdir()] == [(60, 60)] * 3


def test_the_other_examples(tmp_path):
    services = yaml.safe_load((ROOT / "cluster/compose.yaml").read_text())["services"]
    assert [port for service in services.values() for port in service.get("ports", ())] == ["127.0.0.1:8787:8787"]
    operator = yaml.safe_load((ROOT / "cluster/daskcluster.yaml").read_text())["spec"]
    assert operator["scheduler"]["service"]["type"] == "ClusterIP"
    for key in ("scheduler.allowed-failures", "worker.profile.enabled", "admin.tick.limit"):
        tuned = yaml.safe_load((ROOT / "cluster/dask.yaml").read_text())
        assert dask.config.get(f"distributed.{key}", config=tuned) != dask.config.get(f"distributed.{key}")
    make = runpy.run_path(ROOT / "cluster/slurm.py")["make_cluster"]
    with make(
        scheduler_options={"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}, shared_temp_directory=str(tmp_path)
    ) as slurm:
        assert "tls://127.0.0.1" in slurm.job_script()
