"""The manifests render, agree with each other, suit a real API server, and train as local processes."""

import base64
import collections
import re
import shlex
import shutil
import signal
import subprocess
import tomllib

import grpc
import pytest
import yaml
from cluster import BIN, TESTS, Master, free_address, until
from control_plane import ControlPlane
from grpc_health.v1 import health_pb2, health_pb2_grpc
from made_up import class_folders

DEPLOY = TESTS.parent / "deploy"
KUBERNETES = DEPLOY / "kubernetes"
FOLDERS = ["base", *sorted(f"overlays/{path.name}" for path in (KUBERNETES / "overlays").iterdir())]
CUSTOM = ("PodMonitor", "PrometheusRule")  # neither the validator nor the API server has their definitions


def render(tool, folder):
    ran = subprocess.run([tool("kubectl"), "kustomize", KUBERNETES / folder], capture_output=True, text=True)
    assert (ran.returncode, ran.stderr) == (0, "")
    return list(yaml.safe_load_all(ran.stdout))


def pods(objects):
    return {o["metadata"]["name"]: o["spec"]["template"] for o in objects if "template" in o.get("spec", {})}


@pytest.mark.parametrize("folder", FOLDERS)
def test_an_overlay_renders_and_validates(tool, folder, tmp_path):
    objects = render(tool, folder)
    (tmp_path / "all.yaml").write_text(yaml.safe_dump_all(o for o in objects if o["kind"] not in CUSTOM))
    subprocess.run([tool("kubernetes-validate"), "--strict", tmp_path / "all.yaml"], check=True)
    assert {o["metadata"]["namespace"] for o in objects} == {"gradcode"}

    # What the validator misses: names that must agree between objects.
    for each in objects:
        spec = each.get("spec", {})
        if selector := spec.get("selector") or spec.get("podSelector"):
            labels = selector.get("matchLabels", selector).items()
            (pod,) = (pod for pod in pods(objects).values() if labels <= pod["metadata"]["labels"].items())
            ports = {
                port[key]
                for port in pod["spec"]["containers"][0]["ports"]
                for key in ("name", "containerPort")
            }
            wanted = [port["targetPort"] for port in spec.get("ports", [])]
            wanted += [endpoint["port"] for endpoint in spec.get("podMetricsEndpoints", [])]
            wanted += [port["port"] for rule in spec.get("ingress", []) for port in rule["ports"]]
            assert set(wanted) <= ports
    for spec in (o["spec"] for o in objects if "template" in o.get("spec", {})):
        pod = spec["template"]["spec"]
        containers = pod["containers"] + pod.get("initContainers", [])
        assert (pod["enableServiceLinks"], pod["securityContext"]["runAsNonRoot"]) == (False, True)
        assert all(container["securityContext"]["readOnlyRootFilesystem"] for container in containers)
        volumes = pod["volumes"] + [claim["metadata"] for claim in spec.get("volumeClaimTemplates", [])]
        assert {m["name"] for c in containers for m in c["volumeMounts"]} == {v["name"] for v in volumes}
    assert {"medium": "Memory", "sizeLimit": "1Gi"} in [
        v.get("emptyDir") for v in pods(objects)["gc-worker"]["spec"]["volumes"]
    ]


def test_the_components_combine(tool, tmp_path):
    shutil.copytree(DEPLOY, tmp_path / "deploy")
    components = [f"../../components/{path.name}" for path in (KUBERNETES / "components").iterdir()]
    for name, added in {"gpu": components, "remote-workers": ["../../components/gpu"]}.items():
        path = tmp_path / "deploy/kubernetes/overlays" / name / "kustomization.yaml"
        path.write_text(yaml.safe_dump(yaml.safe_load(path.read_text()) | {"components": added}))
        assert (
            "--device=cuda" in pods(render(tool, path.parent))["gc-worker"]["spec"]["containers"][0]["args"]
        )


@pytest.mark.slow
def test_a_real_api_server_makes_every_overlays_pods_at_the_restricted_level(cluster, tool):
    plane, expected = ControlPlane(cluster, tool), collections.Counter()
    restricted = {f"pod-security.kubernetes.io/{mode}": "restricted" for mode in ("enforce", "warn")}
    for folder in FOLDERS:
        name = folder.removeprefix("overlays/")  # of its namespace, so that all fit in one cluster
        objects = [o for o in render(tool, folder) if o["kind"] not in CUSTOM]
        for each in objects:
            each["metadata"]["namespace"] = name
            if each["kind"] in ("Deployment", "StatefulSet"):
                expected[name, each["metadata"]["name"]] = each["spec"].get("replicas", 1)
        namespace = {
            "apiVersion": "v1",
            "kind": "Namespace",
            "metadata": {"name": name, "labels": restricted},
        }
        plane.kubectl("apply", "--validate=strict", "-f-", text=yaml.safe_dump_all([namespace, *objects]))

    def created():
        assert [e["message"] for e in plane.list("events") if "PodSecurity" in e["message"]] == []
        found = [pod["metadata"] for pod in plane.list("pods")]
        return collections.Counter((m["namespace"], m["labels"]["app.kubernetes.io/name"]) for m in found)

    plane.kubectl("-n", "base", "scale", "deployment", "gc-worker", "--replicas=4")
    expected["base", "gc-worker"] = 4
    until(lambda: created() == expected, f"the pods {expected}")
    claims = [claim["metadata"] for claim in plane.list("persistentvolumeclaims")]
    assert sorted(m["name"] for m in claims if m["namespace"] == "local-data") == [
        *(f"shards-gc-worker-{number}" for number in range(3)),
        "work-gc-master-0",
    ]

    # The control: the same worker, but privileged.
    pod = {"apiVersion": "v1", "kind": "Pod", **pods(render(tool, "base"))["gc-worker"]}
    pod["metadata"] = {"name": "privileged", "namespace": "base"}
    pod["spec"]["containers"][0]["securityContext"] |= {"privileged": True, "allowPrivilegeEscalation": True}
    refused = plane.attempt("create", "-f-", text=yaml.safe_dump(pod))
    assert refused.returncode == 1
    assert 'violates PodSecurity "restricted:latest": privileged' in refused.stderr


class Node:
    """Plays the kubelet and the network: mounts become folders, and each port a free one on loopback."""

    def __init__(self, cluster, objects):
        self.cluster, self.objects, self.ports = cluster, objects, {}

    def named(self, name, *kinds):
        return next(o for o in self.objects if o["metadata"]["name"] == name and o["kind"] in kinds)

    def address(self, pod, port):
        return self.ports.setdefault((pod, int(port)), free_address())

    def start(self, name, template, *more):
        (container,), root = template["spec"]["containers"], self.cluster.folder / name
        volumes = {volume["name"]: volume for volume in template["spec"]["volumes"]}
        for mount in container["volumeMounts"]:
            folder, volume = root / mount["mountPath"][1:], volumes.get(mount["name"], {})
            folder.mkdir(parents=True, exist_ok=True)
            if "configMap" in volume:
                for key, text in self.named(volume["configMap"]["name"], "ConfigMap")["data"].items():
                    (folder / key).write_text(text)
            if "secret" in volume:
                for key, text in self.named(volume["secret"]["secretName"], "Secret")["data"].items():
                    (folder / key).write_bytes(base64.b64decode(text))

        def local(word):
            word = re.sub(r"0\.0\.0\.0:(\d+)", lambda match: self.address(name, match[1]), word)
            return re.sub(r"(^|=)/", rf"\1{root}/", word)

        env = {"GC_MASTER_PORT": "tcp://127.0.0.1:1"}  # as a Service of that name would inject
        for source in container.get("envFrom", []):
            env |= self.named(source["configMapRef"]["name"], "ConfigMap")["data"]
        env |= {
            e["name"]: {"metadata.name": name}[e["valueFrom"]["fieldRef"]["fieldPath"]]
            for e in container.get("env", [])
        }
        if "GRADCODE_MASTER" in env:
            host, port = env["GRADCODE_MASTER"].split(":")
            env["GRADCODE_MASTER"] = self.address("gc-master-0", port)
            if not any("--tls-server-name" in word for word in container["args"]):
                assert self.named(host, "Service")
                more = (*more, f"--tls-server-name={host}")  # stands in for the cluster's DNS
        program, *words = (local(word) for word in (*container["command"], *container["args"]))
        self.cluster.processes.append(Master([BIN / program, *words, *more], root, env, root / "work/run"))
        return self.cluster.processes[-1]

    def probe(self, name, template):
        for kind, probe in template["spec"]["containers"][0].items():
            if kind.endswith("Probe"):
                with grpc.insecure_channel(self.address(name, probe["grpc"]["port"])) as channel:
                    request = health_pb2.HealthCheckRequest(service=probe["grpc"].get("service", ""))
                    assert health_pb2_grpc.HealthStub(channel).Check(request, timeout=30).status == 1


def secrets_of_the_guide(cluster, tool):
    objects, guide = [], (TESTS.parent / "docs/guides/kubernetes.md").read_text().replace("\\\n", "")
    assert cluster.run(*shlex.split(re.search(r"^gc-master certs.*", guide, re.MULTILINE)[0])).wait() == 0
    for command in re.findall(r"^kubectl (.*create secret.*)", guide, re.MULTILINE):
        words = [tool("kubectl"), *shlex.split(command), "--dry-run=client", "--output=yaml"]
        objects.append(
            yaml.safe_load(subprocess.run(words, cwd=cluster.folder, capture_output=True, check=True).stdout)
        )
    return objects


@pytest.mark.slow
def test_the_rendered_manifests_train_with_the_secrets_that_the_guide_makes(cluster, tool):
    objects = render(tool, "base") + secrets_of_the_guide(cluster, tool)
    remote = render(tool, "overlays/remote-workers")
    node, templates = Node(cluster, objects + remote), pods(objects)
    templates = {
        "gc-master-0": templates["gc-master"],
        "near": templates["gc-worker"],
        "far": pods(remote)["gc-worker"],
    }

    master = node.start(
        "gc-master-0", templates["gc-master-0"], "--set=train.rounds=200", "--set=cluster.min_workers=2"
    )
    workers = [node.start(name, templates[name]) for name in ("near", "far")]
    master.says("staying up")
    assert master.summary()["metrics"]["accuracy"] > 0.9
    assert set(master.summary()["workers"]) == {"near", "far"}
    for worker in workers:
        worker.says("staying up")
    for name, template in templates.items():
        node.probe(name, template)
    stranger = cluster.run("gc-master", "status", "--master", master.address, "--tls-ca", "certs/ca.pem")
    assert stranger.wait() == 2
    assert "there is no token" in stranger.log

    # A restarted pod does not train again; one with more rounds goes on, and the idle workers come back.
    for rounds in (200, 210):
        master.signal(signal.SIGTERM)
        assert master.wait() == 0
        master = node.start("gc-master-0", templates["gc-master-0"], f"--set=train.rounds={rounds}")
        master.says("staying up")
        assert [record["round"] for record in master.rounds()] == list(range(1, rounds + 1))
        assert ("joined" in master.log) == (rounds > 200)
    assert [worker.popen.poll() for worker in workers] == [None, None]


def test_local_data_has_a_volume_for_each_worker_and_takes_the_image_named_in_base(tool, tmp_path):
    base = shutil.copytree(DEPLOY, tmp_path / "deploy") / "kubernetes/base/kustomization.yaml"
    base.write_text(base.read_text() + "images: [{ name: gradcode, newName: mine, newTag: new }]\n")
    objects = render(tool, base.parents[1] / "overlays/local-data")
    sets = {o["metadata"]["name"]: o["spec"] for o in objects if o["kind"] == "StatefulSet"}
    claims = {
        name: [c["metadata"]["name"] for c in spec["volumeClaimTemplates"]] for name, spec in sets.items()
    }
    assert claims == {"gc-master": ["work"], "gc-worker": ["shards"]}
    pod = sets["gc-worker"]["template"]["spec"]
    assert [container["image"] for container in pod["initContainers"] + pod["containers"]] == ["mine:new"] * 2
    (text,) = (o["data"]["run.toml"] for o in objects if "run.toml" in o.get("data", {}))
    assert tomllib.loads(text)["cluster"] == {"data": "local", "min_workers": sets["gc-worker"]["replicas"]}


@pytest.mark.slow
def test_local_data_trains_once_the_volumes_are_filled(cluster, tool):
    objects = render(tool, "overlays/local-data") + secrets_of_the_guide(cluster, tool)
    node, templates = Node(cluster, objects), pods(objects)
    settings = ["--set=train.rounds=40", "--set=cluster.min_workers=2", "--set=task.hidden=[16]"]
    master = node.start("gc-master-0", templates["gc-master"], *settings)
    (fill,) = templates["gc-worker"]["spec"]["initContainers"]
    for name, count in {"gc-worker-0": 10, "gc-worker-1": 20}.items():
        volume = cluster.folder / name / fill["workingDir"][1:]
        volume.mkdir(parents=True)
        waiting = cluster.run(tool(fill["command"][0]), *fill["command"][1:], cwd=volume)
        class_folders(volume / "own", count)
        assert waiting.popen.poll() is None
        (volume / "filled").touch()
        assert waiting.wait() == 0
        node.start(name, templates["gc-worker"])
    master.says("staying up")
    summary = master.summary()
    holders = {shard["samples"]: list(shard["holders"].values()) for shard in summary["shards"].values()}
    assert holders == {27: ["gc-worker-0"], 54: ["gc-worker-1"]}
    assert [scores["accuracy"] for scores in summary["shard_metrics"].values()] == [1, 1]


def test_the_dockerfile_and_the_compose_file_are_sound(tool):
    subprocess.run([tool("hadolint"), DEPLOY / "Dockerfile"], check=True)
    schema = ["--builtin-schema", "vendor.compose-spec"]
    subprocess.run([tool("check-jsonschema"), *schema, DEPLOY / "compose.yaml"], check=True)
    services = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
    mounted = [volume.partition(":")[0] for service in services.values() for volume in service["volumes"]]
    assert all((DEPLOY / path).exists() for path in mounted if path.startswith("."))
    for name in ("master", "worker"):
        words = services[name]["command"]
        usage = subprocess.run(
            [BIN / words[0], *["serve"] * (name == "master"), "--help"], capture_output=True, text=True
        )
        assert all(f"{word.partition('=')[0]} " in usage.stdout for word in words if word.startswith("--"))
