"""A real Kubernetes control plane on loopback: etcd, the API server and its controllers, but no node."""

import json
import secrets
import subprocess

from cluster import free_address, until

CONTROLLERS = "deployment,replicaset,statefulset,serviceaccount"


class ControlPlane:
    """It starts its programs in `cluster`, which ends them."""

    def __init__(self, cluster, tool):
        self._folder, self._kubectl = cluster.folder, tool("kubectl")
        self._config = cluster.folder / "kubeconfig"
        store, peer, address = f"http://{free_address()}", f"http://{free_address()}", free_address()
        etcd = cluster.run(
            tool("etcd"),
            "--data-dir=etcd",
            f"--listen-client-urls={store}",
            f"--advertise-client-urls={store}",
            f"--listen-peer-urls={peer}",
            f"--initial-advertise-peer-urls={peer}",
            f"--initial-cluster=default={peer}",
        )
        assert cluster.run("gc-master", "certs", "--out", "api").wait() == 0
        token = secrets.token_hex(16)
        (cluster.folder / "tokens.csv").write_text(f"{token},admin,1,system:masters\n")
        self._write_config(address, token)
        etcd.says("ready to serve client requests")
        server = cluster.run(
            tool("kube-apiserver"),
            f"--etcd-servers={store}",
            "--bind-address=127.0.0.1",
            f"--secure-port={address.partition(':')[2]}",
            "--advertise-address=127.0.0.1",
            "--endpoint-reconciler-type=none",  # or it would refuse that address
            "--tls-cert-file=api/master.pem",
            "--tls-private-key-file=api/master.key",
            "--token-auth-file=tokens.csv",
            "--authorization-mode=RBAC",
            "--service-account-issuer=https://localhost",
            "--service-account-key-file=api/worker.pem",
            "--service-account-signing-key-file=api/worker.key",
            "--service-cluster-ip-range=10.0.0.0/24",  # only names for Services: nothing calls them
            "--allow-privileged",  # so that only Pod Security stands in such a pod's way
        )

        def is_ready():
            assert server.popen.poll() is None, server.log
            return self.attempt("get", "--raw=/readyz").returncode == 0

        server.says("Serving securely")
        until(is_ready, "the API server")
        cluster.run(
            tool("kube-controller-manager"),
            f"--kubeconfig={self._config}",
            f"--controllers={CONTROLLERS}",
            "--leader-elect=false",
            "--secure-port=0",
        )

    def _write_config(self, address, token):
        server = {"server": f"https://{address}", "certificate-authority": "api/ca.pem"}
        config = {
            "apiVersion": "v1",
            "kind": "Config",
            "clusters": [{"name": "test", "cluster": server}],
            "users": [{"name": "test", "user": {"token": token}}],
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
            "current-context": "test",
        }
        self._config.write_text(json.dumps(config))

    def attempt(self, *words, text=""):
        own = f"--kubeconfig={self._config}", f"--cache-dir={self._folder / 'kubectl'}"
        command = [self._kubectl, *own, *words]
        return subprocess.run(command, input=text, cwd=self._folder, capture_output=True, text=True)

    def kubectl(self, *words, text=""):
        """The output of a command that must succeed with no warning."""
        ran = self.attempt(*words, text=text)
        assert (ran.returncode, ran.stderr) == (0, ""), ran.stderr
        return ran.stdout

    def list(self, kinds):
        return json.loads(self.kubectl("get", kinds, "--all-namespaces", "--output=json"))["items"]
