"""Installs the chart and the sidecar example in a namespace of its own, and tests them there.

It needs kubectl and helm, and these variables:

  CLUSTER_KUBECONFIG  the kubeconfig file
  CLUSTER_CONTEXT     a context in it; the current one is never used
  TOLLGATE_IMAGE      NAME:TAG, built from this checkout
  POSTGRES_IMAGE      optional; with sh and Postgres's programs on its PATH, and a user 999
  PYTHON_IMAGE        optional; with python3, 3.10 or later
"""

import json
import os
import secrets
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from urllib.parse import urlencode, urlsplit

PROJECT = Path(__file__).resolve().parents[2]
PUBLIC_URL = "https://app.example.com"
BOARD = "/api/v1/boards/roadmap"
WHOAMI = "/api/v1/whoami"
CLIENT = ["python3", "/test/client.py"]
PATIENCE = 240
ROLLOUTS = 5

POSTGRES = """
initdb -D /tmp/data -U postgres -A trust -E UTF8 --no-locale --no-sync
echo 'local all all trust' > /tmp/data/pg_hba.conf
echo 'host all all all scram-sha-256' >> /tmp/data/pg_hba.conf
exec postgres -D /tmp/data -k /tmp -c 'listen_addresses=*' -c fsync=off -c jit=off
"""

Json = dict[str, Any]


class Failure(Exception):
    pass


def expect(holds: object, otherwise: str) -> None:
    if not holds:
        raise Failure(otherwise)


def until(what: str, holds: Callable[[], object]) -> None:
    end = time.monotonic() + PATIENCE
    while not holds():
        expect(time.monotonic() < end, f"gave up waiting until {what}")
        time.sleep(1)


def run(*words: str, stdin: str = "") -> str:
    try:
        ran = subprocess.run(
            words, input=stdin, capture_output=True, text=True, timeout=PATIENCE + 60
        )
    except subprocess.TimeoutExpired as error:
        raise Failure(str(error)) from None
    expect(ran.returncode == 0, f"{' '.join(words)}\n{ran.stdout}{ran.stderr}")
    return ran.stdout.strip()


def refusal(attempt: Callable[[], object], otherwise: str) -> str:
    try:
        attempt()
    except Failure as failure:
        return str(failure)
    raise Failure(otherwise)


def host(ip: str) -> str:
    return f"[{ip}]" if ":" in ip else ip


def restricted(user: int, container: Json, volume: Json, path: str) -> Json:
    """The spec of a pod that the Pod Security level "restricted" admits."""
    limited = {"allowPrivilegeEscalation": False, "capabilities": {"drop": ["ALL"]}}
    mounts = [{"name": "files", "mountPath": path}]
    return {
        "automountServiceAccountToken": False,
        "terminationGracePeriodSeconds": 1,
        "securityContext": {
            "runAsNonRoot": True,
            "runAsUser": user,
            "runAsGroup": user,
            "seccompProfile": {"type": "RuntimeDefault"},
        },
        "volumes": [{"name": "files", **volume}],
        "containers": [
            {"name": "main", "securityContext": limited, "volumeMounts": mounts, **container}
        ],
    }


class Cluster:
    """Each command names the kubeconfig, the context and the namespace."""

    def __init__(self, kubeconfig: str, context: str) -> None:
        self.namespace = f"tollgate-test-{secrets.token_hex(4)}"
        place = [f"--kubeconfig={kubeconfig}", f"--namespace={self.namespace}"]
        self.kubectl_words = ["kubectl", *place, f"--context={context}"]
        self.helm_words = ["helm", *place, f"--kube-context={context}"]

    def kubectl(self, *words: str, stdin: str = "") -> str:
        return run(*self.kubectl_words, *words, stdin=stdin)

    def helm(self, *words: str, stdin: str = "") -> str:
        return run(*self.helm_words, *words, stdin=stdin)

    def get(self, *words: str) -> Json:
        found: Json = json.loads(self.kubectl("get", "--output=json", *words))
        return found

    def apply(self, kind: str, name: str, **fields: object) -> None:
        version = "batch/v1" if kind == "Job" else "v1"
        metadata = {"name": name, "labels": {"app": name}}
        manifest = {"apiVersion": version, "kind": kind, "metadata": metadata, **fields}
        self.kubectl("apply", "--filename=-", stdin=json.dumps(manifest))

    def pods(self, app: str) -> list[Json]:
        return list(self.get("pods", f"--selector=app={app}")["items"])

    def address(self, service: str) -> str:
        """Not its name, so that the cluster needs no DNS."""
        return host(self.get("service", service)["spec"]["clusterIP"])

    def settle(self, app: str) -> None:
        """Waits for a rollout, and then for the old pods to be gone."""
        self.kubectl("rollout", "status", f"deployment/{app}", f"--timeout={PATIENCE}s")
        until(
            f"the old pods of {app} are gone",
            lambda: all("deletionTimestamp" not in pod["metadata"] for pod in self.pods(app)),
        )

    def describe(self) -> None:
        commands = [
            ["get", "pods", "--output=wide"],
            ["get", "events", "--field-selector=type=Warning"],
        ]
        for pod in self.kubectl("get", "pods", "--output=name").split():
            commands.append(["logs", pod, "--all-containers", "--prefix", "--tail=15"])
        for words in commands:
            subprocess.run([*self.kubectl_words, "--request-timeout=20s", *words])


class Test:
    """The sidecars of "boards" can only serve. The gateway "tollgate" has the full role."""

    def __init__(self, cluster: Cluster, folder: Path) -> None:
        self.cluster = cluster
        # A copy, since Helm writes beside a chart that has a dependency.
        for part in ["charts", "examples/helm"]:
            shutil.copytree(PROJECT / part, folder / part)
        self.chart = str(folder / "charts/tollgate")
        self.example = str(folder / "examples/helm/boards")
        repository, _, tag = os.environ["TOLLGATE_IMAGE"].rpartition(":")
        self.image = {"repository": repository, "tag": tag, "pullPolicy": "IfNotPresent"}
        self.python = os.environ.get("PYTHON_IMAGE") or "python:3.13-slim"
        self.postgres = os.environ.get("POSTGRES_IMAGE") or "postgres:17"
        self.master_key = secrets.token_hex(32)
        self.config = ""

    def sql(self, text: str) -> None:
        psql = ["psql", "--host=/tmp", "--username=postgres", "--set=ON_ERROR_STOP=1"]
        self.cluster.kubectl("exec", "-i", "postgres", "--", *psql, stdin=text)

    def set_password(self, role: str, secret: str) -> None:
        password = secrets.token_hex(16)
        self.sql(f"ALTER ROLE {role} PASSWORD '{password}'")
        url = f"postgres://{role}:{password}@{self.cluster.address('postgres')}/tollgate"
        data = {"database-url": url, "master-key": self.master_key}
        self.cluster.apply("Secret", secret, stringData=data)

    def tollgate(self, words: str, stdin: str = "", app: str = "tollgate") -> str:
        place = ["-i", f"deployment/{app}", "--container=tollgate"]
        return self.cluster.kubectl("exec", *place, "--", "tollgate", *words.split(), stdin=stdin)

    def mint(self, app: str = "tollgate") -> str:
        flags = "--kind bat --board roadmap --name test --preset read_write --rate-limit off"
        return self.tollgate(f"token create {flags}", app=app)

    def call(self, address: str, path: str, *token_and_form: str) -> tuple[int, str]:
        words = ["exec", "client", "--", *CLIENT, "call", address, path, *token_and_form]
        status, body = json.loads(self.cluster.kubectl(*words))
        return status, body

    def at_each_sidecar(self, token: str) -> list[int]:
        addresses = [host(pod["status"]["podIP"]) for pod in self.cluster.pods("boards")]
        return [self.call(f"{address}:8080", BOARD, token)[0] for address in addresses]

    def sidecars(self) -> dict[str, int]:
        """How often each pod's gateway has restarted."""
        return {
            pod["metadata"]["name"]: pod["status"]["initContainerStatuses"][0]["restartCount"]
            for pod in self.cluster.pods("boards")
        }

    def release(self, name: str, chart: str, values: Json) -> None:
        flags = ["--install", "--values=-", f"--timeout={PATIENCE}s"]
        self.cluster.helm("upgrade", name, chart, *flags, stdin=json.dumps(values))
        self.cluster.settle(name)

    def release_boards(self, **more: object) -> None:
        values = {"app": {"image": self.python}, "tollgate": {"image": self.image, **more}}
        self.release("boards", self.example, values)

    def release_standalone(self, toml: str = "", aliases: object = (), **more: object) -> None:
        app = host(self.cluster.get("pod", "client")["status"]["podIP"])
        config = f"""
            store.app = "boards"
            upstreams.app.url = "http://{app}:3000"
            [[routes]]
            path = "/api/v1/boards/{{boardId}}/**"
            read = "boards:read"
            write = "boards:write"
            [server]
            listen = "0.0.0.0:8080"
            admin_listen = "0.0.0.0:9090"
            public_url = "{PUBLIC_URL}"
            {toml}
        """
        values = {
            "image": self.image,
            "config": config,
            "existingSecret": {"name": "tollgate-owner"},
            "standalone": {
                "replicas": 1,
                "serviceAccount": {"create": True},
                "networkPolicy": {"appLabels": {"app": "client"}},
                "hostAliases": aliases,
            },
        }
        self.release("tollgate", self.chart, {**values, **more})

    def install(self) -> str:
        cluster = self.cluster
        until("pods can be made", lambda: cluster.get("serviceaccounts")["items"])
        files = ["examples/app.py", "tests/cluster/client.py"]
        data = {Path(file).name: (PROJECT / file).read_text() for file in files}
        cluster.apply("ConfigMap", "client", data=data)
        # The client's pod is also the app behind the standalone gateway.
        app = {"image": self.python, "command": ["python3", "/test/app.py", "--host", "0.0.0.0"]}
        spec = restricted(65532, app, {"configMap": {"name": "client"}}, "/test")
        cluster.apply("Pod", "client", spec=spec)
        server = {
            "image": self.postgres,
            "command": ["sh", "-ec", POSTGRES],
            "readinessProbe": {
                "exec": {"command": ["pg_isready", "-h", "/tmp"]},
                "periodSeconds": 2,
                "timeoutSeconds": 5,
            },
        }
        cluster.apply("Pod", "postgres", spec=restricted(999, server, {"emptyDir": {}}, "/tmp"))
        spec = {"selector": {"app": "postgres"}, "ports": [{"port": 5432}]}
        cluster.apply("Service", "postgres", spec=spec)
        cluster.kubectl("wait", "--for=condition=Ready", "pods", "--all", f"--timeout={PATIENCE}s")
        self.sql("""
            CREATE ROLE tollgate LOGIN;
            CREATE ROLE tollgate_serving LOGIN;
            CREATE DATABASE tollgate OWNER tollgate;
        """)
        self.set_password("tollgate", "tollgate-owner")
        self.set_password("tollgate_serving", "tollgate")

        cluster.helm("dependency", "update", "--skip-refresh", self.example)
        self.release_boards()
        values = json.loads(cluster.helm("get", "values", "boards", "--all", "--output=json"))
        self.config = values["tollgate"]["config"]
        self.release_standalone()
        self.tollgate("apply -", stdin=(PROJECT / "examples/boards/directory.toml").read_text())
        statuses = self.at_each_sidecar(self.mint())
        expect(statuses == [200, 200], f"a new token got {statuses}")
        refusal(lambda: self.mint("boards"), "a sidecar's role made a token")
        return "the sidecars serve, and cannot make a token"

    def rollouts(self) -> str:
        cluster = self.cluster
        words = ["exec", "-i", "client", "--", *CLIENT, "load", cluster.address("boards")]
        command = [*cluster.kubectl_words, *words, self.mint()]
        pipe = subprocess.PIPE
        with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True) as load:
            expect(load.stdout and load.stdout.readline(), "the load did not start")
            for number in range(ROLLOUTS):
                old = cluster.pods("boards")
                self.release_boards(config=f"{self.config}# Rollout {number}\n")
                kept = {pod["metadata"]["name"] for pod in old} & self.sidecars().keys()
                expect(not kept, f"a changed configuration did not replace {kept}")
                # The upgrade must have left the old pods their file.
                cluster.get("configmap", old[0]["spec"]["volumes"][0]["configMap"]["name"])
            printed = load.communicate()[0]
        expect(load.returncode == 0, f"the load broke off: {printed}")
        outcomes: dict[str, int] = json.loads(printed)
        passed = outcomes.pop("200", 0)
        failed = sum(outcomes.values())
        result = f"{failed} of {passed + failed} requests failed in {ROLLOUTS} rollouts"
        expect(passed and not failed, f"{result}: {outcomes}")
        maps = cluster.get("configmaps", "--selector=app.kubernetes.io/instance=boards")["items"]
        expect(len(maps) == 2, f"{len(maps)} ConfigMaps are left, not this one and the last")
        return result

    def revocation(self) -> str:
        token = self.mint()
        before = self.at_each_sidecar(token)
        newest = json.loads(self.tollgate("token list --json"))["data"][0]
        self.tollgate(f"token revoke {newest['id']}")
        after = self.at_each_sidecar(token)
        result = f"the pods answered {before}, and then {after}"
        expect((before, after) == ([200, 200], [401, 401]), result)
        return result

    def bad_configuration(self) -> str:
        before = self.sidecars(), self.cluster.get("deployment", "boards")["spec"]
        config = f"cash_size = 1\n{self.config}"
        refusal(lambda: self.release_boards(config=config), "the upgrade succeeded")
        log = self.cluster.kubectl("logs", "job/tollgate-sidecar-check")
        expect("cash_size" in log, f"the check's log does not name the key: {log}")
        after = self.sidecars(), self.cluster.get("deployment", "boards")["spec"]
        expect(before == after, "the Deployment or its pods changed")
        return "the upgrade failed, and no pod was replaced"

    def rotated_password(self) -> str:
        before, start = self.sidecars(), time.monotonic()
        self.set_password("tollgate_serving", "tollgate")
        self.sql("""
            SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity
            WHERE usename = 'tollgate_serving'
        """)
        # No sidecar has this token in its cache.
        token = self.mint()
        until("the new password is used", lambda: self.at_each_sidecar(token) == [200, 200])
        expect(self.sidecars() == before, "a sidecar was restarted")
        return f"in use after {time.monotonic() - start:.0f} s, with no restart"

    def job(self) -> str:
        cluster = self.cluster
        pod = cluster.get("deployment", "boards")["spec"]["template"]["spec"]
        first_call = {
            "name": "main",
            "image": self.python,
            "command": [*CLIENT, "call", "127.0.0.1:8080", WHOAMI, self.mint()],
            "volumeMounts": [{"name": "client", "mountPath": "/test"}],
            "securityContext": pod["containers"][0]["securityContext"],
        }
        pod["volumes"].append({"name": "client", "configMap": {"name": "client"}})
        pod.update(restartPolicy="Never", containers=[first_call])
        cluster.apply("Job", "once", spec={"backoffLimit": 0, "template": {"spec": pod}})
        cluster.kubectl("wait", "--for=condition=Complete", "job/once", f"--timeout={PATIENCE}s")
        status, body = json.loads(cluster.kubectl("logs", "job/once", "--container=main"))
        expect(status == 200, f"its first call got {status} {body}")
        return "its first call passed, and it completed"

    def exchange(self, account: str) -> tuple[int, str]:
        jwt = self.cluster.kubectl("create", "token", account, f"--audience={PUBLIC_URL}")
        form = {
            "grant_type": "urn:ietf:params:oauth:grant-type:token-exchange",
            "subject_token_type": "urn:ietf:params:oauth:token-type:jwt",
            "client_id": "deploy",
            "subject_token": jwt,
        }
        gateway = self.cluster.address("tollgate")
        return self.call(gateway, "/_tollgate/oauth/token", "", urlencode(form))

    def keyless_exchange(self) -> str:
        cluster = self.cluster
        discovery = cluster.kubectl("get", "--raw=/.well-known/openid-configuration")
        issuer: str = json.loads(discovery)["issuer"]
        jwks = cluster.kubectl("get", "--raw=/openid/v1/jwks")
        cluster.apply("ConfigMap", "keys", data={"jwks.json": jwks})
        cluster.apply("ServiceAccount", "deploy")
        sources = [
            {"serviceAccountToken": {"path": "token"}},
            {"configMap": {"name": "kube-root-ca.crt"}},
            {"configMap": {"name": "keys"}},
        ]
        ways = {"jwks_file": 'jwks_file = "/run/cluster/jwks.json"'}
        aliases = []
        # A managed cluster's issuer is elsewhere, and is not to be sent a token.
        if (name := urlsplit(issuer).hostname or "").startswith("kubernetes.default"):
            ways["discovery"] = (
                'bearer_file = "/run/cluster/token"\nca_file = "/run/cluster/ca.crt"'
            )
            api = cluster.get("service", "kubernetes", "--namespace=default")["spec"]["clusterIP"]
            aliases.append({"ip": api, "hostnames": [name]})
        for way, keys in ways.items():
            trust = f"""
                [[oauth.trust]]
                name = "deploy"
                issuer = "{issuer}"
                claims = {{ sub = "system:serviceaccount:{cluster.namespace}:deploy" }}
                board = "roadmap"
                scopes = ["boards:read"]
                single_use = false
                {keys}
            """
            self.release_standalone(
                trust,
                aliases,
                volumes=[{"name": "cluster", "projected": {"sources": sources}}],
                volumeMounts=[{"name": "cluster", "mountPath": "/run/cluster", "readOnly": True}],
            )
            status, body = self.exchange("deploy")
            expect(status == 200, f"by {way}, the exchange got {status} {body}")
            token = json.loads(body)["access_token"]
            status, body = self.call(cluster.address("tollgate"), BOARD, token)
            expect(status == 200 and "workload" in body, f"its token got {status} {body}")
            status, body = self.exchange("default")
            expect(status in (400, 401), f"by {way}, another account got {status} {body}")
        return f"with {issuer}, by {' and by '.join(ways)}"

    def passes(self) -> bool:
        passed = True
        for step in [
            self.install,
            self.rollouts,
            self.revocation,
            self.bad_configuration,
            self.rotated_password,
            self.job,
            self.keyless_exchange,
        ]:
            name = step.__name__.replace("_", " ")
            try:
                print(f"ok      {name}: {step()}", flush=True)
            except Failure as failure:
                print(f"FAILED  {name}: {failure}", flush=True)
                self.cluster.describe()
                passed = False
                if step == self.install:
                    break
        return passed


def main() -> None:
    for name in ["CLUSTER_KUBECONFIG", "CLUSTER_CONTEXT", "TOLLGATE_IMAGE"]:
        expect(os.environ.get(name), f"{name} is not set.\n\n{__doc__}")
    expect(":" in os.environ["TOLLGATE_IMAGE"].split("/")[-1], "TOLLGATE_IMAGE needs a tag")
    for program in ["kubectl", "helm"]:
        expect(shutil.which(program), f"{program} is not on the PATH")
    # With these, Helm would go to another server than the context's.
    for name in [name for name in os.environ if name.startswith("HELM_KUBE")]:
        del os.environ[name]
    signal.signal(signal.SIGTERM, lambda _number, _frame: sys.exit(1))

    cluster = Cluster(os.environ["CLUSTER_KUBECONFIG"], os.environ["CLUSTER_CONTEXT"])
    cluster.kubectl("config", "get-contexts", os.environ["CLUSTER_CONTEXT"])
    # This fails if the namespace exists, so only our own is ever removed.
    cluster.kubectl("create", "namespace", cluster.namespace)
    try:
        print(f"Testing in the namespace {cluster.namespace}", flush=True)
        level = "pod-security.kubernetes.io/enforce=restricted"
        cluster.kubectl("label", "namespace", cluster.namespace, level)
        with tempfile.TemporaryDirectory() as folder:
            passed = Test(cluster, Path(folder)).passes()
    finally:
        cluster.kubectl("delete", "namespace", cluster.namespace, f"--timeout={PATIENCE}s")
    sys.exit(0 if passed else 1)


if __name__ == "__main__":
    try:
        main()
    except Failure as failure:
        sys.exit(f"cluster-test: {failure}")
