"""MLflow behind examples/mlflow, with a token for experiment 1, which is named ours.

Arguments: MLflow's URL, the gateway's, and the folder. MLFLOW_TRACKING_TOKEN has the token.
"""

import contextlib
import os
import pathlib
import re
import sys
import uuid

import mlflow
from app_checks import SECRET, Caller, each_swap, fill, rows
from mlflow.exceptions import MlflowException
from mlflow.protos import databricks_pb2, mlflow_artifacts_pb2, service_pb2

direct, gateway, folder = sys.argv[1:]
DATABASE = f"{folder}/data/mlflow.db"
admin = Caller(direct, {})
call = Caller(gateway, {"Authorization": f"Bearer {os.environ['MLFLOW_TRACKING_TOKEN']}"})
V2, V3, FILES = "/api/2.0/mlflow", "/api/3.0/mlflow", "/api/2.0/mlflow-artifacts"

LOCATION = {"type": "MLFLOW_EXPERIMENT", "mlflow_experiment": {"experiment_id": "{experiment}"}}
TIME = "2026-01-01T00:00:00Z"
ASSESSMENT = {
    "assessment_name": "{text}",
    "trace_id": "{trace}",
    "source": {"source_type": "HUMAN", "source_id": "someone"},
    "feedback": {"value": 1},
    "create_time": TIME,
    "last_update_time": TIME,
}
INFO = {"trace_location": LOCATION, "request_time": TIME, "state": "OK", "tags": {"k": "{text}"}}
SCHEMA = {"experiment_id": "{experiment}", "type": "FEEDBACK", "input": {"text": {}}}
IN_EXPERIMENT, IN_EXPERIMENTS = (
    {"experiment_id": "{experiment}"},
    {"experiment_ids": ["{experiment}"]},
)


def populate(text):
    ids = {"text": text, "name": text}

    def new(path, body):
        return admin.ok("POST", *fill([path, body], ids))

    found = admin.ok("GET", f"{V2}/experiments/get-by-name?experiment_name={text}")
    ids["experiment"] = found["experiment"]["experiment_id"]
    ids["run"] = new(f"{V2}/runs/create", {**IN_EXPERIMENT, "run_name": text})["run"]["info"][
        "run_id"
    ]
    ids["model"] = new(f"{V2}/logged-models", {**IN_EXPERIMENT, "name": text})["model"]["info"][
        "model_id"
    ]
    for name in ["trace", "spare_trace", "last_trace"]:
        ids[name] = f"tr-{uuid.uuid4().hex}"
        new(f"{V3}/traces", {"trace": {"trace_info": {**INFO, "trace_id": ids[name]}}})
    made = new(f"{V3}/traces/{{trace}}/assessments", {"assessment": ASSESSMENT})
    ids["assessment"] = made["assessment"]["assessment_id"]
    ids["dataset"] = new(f"{V3}/datasets/create", {**IN_EXPERIMENTS, "name": text})["dataset"][
        "dataset_id"
    ]
    ids["spare_dataset"] = new(f"{V3}/datasets/create", {**IN_EXPERIMENTS, "name": f"{text}2"})[
        "dataset"
    ]["dataset_id"]
    ids["issue"] = new(f"{V3}/issues", {**IN_EXPERIMENT, "name": text, "description": text})[
        "issue"
    ]["issue_id"]
    ids["schema"] = new(f"{V3}/label-schemas/create", {**SCHEMA, "name": text})["label_schema"][
        "schema_id"
    ]
    queue = {**IN_EXPERIMENT, "name": text, "queue_type": "CUSTOM", "schema_ids": ["{schema}"]}
    ids["queue"] = new(f"{V3}/review-queues/create", queue)["review_queue"]["queue_id"]
    scorer = {**IN_EXPERIMENT, "name": "judge", "serialized_scorer": f'{{{{"name": "{text}"}}}}'}
    new(f"{V3}/scorers/register", scorer)
    admin.ok(
        "PUT",
        fill(f"{FILES}/artifacts/{{experiment}}/{{run}}/artifacts/{text}.txt", ids),
        text.encode(),
    )
    return ids


RUN, BOTH = {"run_id": "{run}"}, {"run_id": "{run}", "run_uuid": "{run}"}
TAG, METRIC = {"key": "k2", "value": "v"}, {"key": "m", "value": 1, "timestamp": 1, "step": 0}
MODEL, TRACE, QUEUE = {"model_id": "{model}"}, {"trace_id": "{trace}"}, {"queue_id": "{queue}"}
FILE = "{experiment}/{own_run}/artifacts/a.txt"
DATASET = {"dataset_id": "{dataset}"}

# Each operation that an experiment token is given, with every id that it takes.
OPERATIONS = [
    ("GET", f"{V2}/experiments/get-by-name?experiment_name={{name}}", None),
    ("GET", f"{V2}/experiments/get?experiment_id={{experiment}}", None),
    ("POST", f"{V2}/experiments/update", {**IN_EXPERIMENT, "new_name": "ours"}),
    ("POST", f"{V2}/experiments/set-experiment-tag", {**IN_EXPERIMENT, **TAG}),
    ("POST", f"{V2}/experiments/delete-experiment-tag", {**IN_EXPERIMENT, "key": "k2"}),
    ("POST", "/ajax-api/2.0/mlflow/experiments/search-datasets", IN_EXPERIMENTS),
    ("POST", f"{V2}/runs/create", IN_EXPERIMENT),
    ("POST", f"{V2}/runs/search", IN_EXPERIMENTS),
    ("GET", f"{V2}/runs/get?run_id={{run}}", None),
    ("POST", f"{V2}/runs/update", {**BOTH, "status": "RUNNING"}),
    ("POST", f"{V2}/runs/log-metric", {**BOTH, **METRIC, **MODEL}),
    ("POST", f"{V2}/runs/log-parameter", {**BOTH, **TAG}),
    ("POST", f"{V2}/runs/set-tag", {**BOTH, **TAG}),
    ("POST", f"{V2}/runs/delete-tag", {**RUN, "key": "k2"}),
    ("POST", f"{V2}/runs/log-batch", {**RUN, "metrics": [{**METRIC, "step": 1, **MODEL, **RUN}]}),
    (
        "POST",
        f"{V2}/runs/log-model",
        {
            **RUN,
            "model_json": '{{"artifact_path": "a", "flavors": {{}}, '
            '"run_id": "a", "utc_time_created": "a"}}',
        },
    ),
    ("POST", f"{V2}/runs/log-inputs", {**RUN, "models": [MODEL]}),
    ("POST", f"{V2}/runs/outputs", {**RUN, "models": [{**MODEL, "step": 0}]}),
    ("GET", f"{V2}/metrics/get-history?run_uuid={{run}}&run_id={{run}}&metric_key=m", None),
    ("GET", f"{V2}/metrics/get-history-bulk-interval?run_ids={{run}}&metric_key=m", None),
    ("PUT", f"{FILES}/artifacts/{FILE}", b"x"),
    ("GET", f"{FILES}/artifacts/{FILE}", None),
    ("GET", f"{FILES}/artifacts?path={{experiment}}/{{own_run}}/artifacts", None),
    ("GET", f"{V2}/artifacts/list?run_id={{run}}", None),
    ("DELETE", f"{FILES}/artifacts/{FILE}", None),
    ("POST", f"{V2}/artifacts/presigned-upload-url", {**RUN, "path": "a"}),
    ("POST", f"{V2}/artifacts/presigned-download-url", {**RUN, "path": "a"}),
    ("GET", f"{FILES}/presigned/{FILE}", None),
    ("POST", f"{FILES}/mpu/create/{FILE}", {"path": "a", "num_parts": 1}),
    (
        "POST",
        f"{FILES}/mpu/complete/{FILE}",
        {"path": "a", "upload_id": "u", "parts": [{"part_number": 1}]},
    ),
    ("POST", f"{FILES}/mpu/abort/{FILE}", {"path": "a", "upload_id": "u"}),
    ("POST", f"{V2}/logged-models", {**IN_EXPERIMENT, "source_run_id": "{run}"}),
    ("POST", f"{V2}/logged-models/search", IN_EXPERIMENTS),
    ("GET", f"{V2}/logged-models/{{model}}", None),
    ("PATCH", f"{V2}/logged-models/{{model}}", {**MODEL, "status": "LOGGED_MODEL_READY"}),
    ("PATCH", f"{V2}/logged-models/{{model}}/tags", {**MODEL, "tags": [TAG]}),
    ("DELETE", f"{V2}/logged-models/{{model}}/tags/k2", MODEL),
    ("POST", f"{V2}/logged-models/{{model}}/params", {**MODEL, "params": [TAG]}),
    ("GET", f"{V2}/logged-models/{{model}}/artifacts/directories", None),
    ("POST", f"{V2}/traces", {**IN_EXPERIMENT, "timestamp_ms": 1}),
    ("GET", f"{V2}/traces?experiment_ids={{experiment}}", None),
    ("GET", f"{V2}/traces/{{trace}}/info", None),
    (
        "PATCH",
        f"{V2}/traces/{{trace}}",
        {"request_id": "{trace}", "timestamp_ms": 1767225600001, "status": "OK"},
    ),
    ("PATCH", f"{V2}/traces/{{trace}}/tags", {"request_id": "{trace}", **TAG}),
    ("DELETE", f"{V2}/traces/{{trace}}/tags", {"request_id": "{trace}", "key": "k2"}),
    ("PATCH", f"{V3}/traces/{{trace}}/tags", {**TRACE, **TAG}),
    ("DELETE", f"{V3}/traces/{{trace}}/tags", {**TRACE, "key": "k2"}),
    ("POST", f"{V2}/traces/link-to-run", {**RUN, "trace_ids": ["{trace}"]}),
    (
        "POST",
        f"{V2}/traces/link-prompts",
        {**TRACE, "prompt_versions": [{"name": "p", "version": "1"}]},
    ),
    (
        "POST",
        f"{V3}/traces",
        {
            "trace": {
                "trace_info": {
                    **INFO,
                    "tags": {},
                    "trace_id": "{spare_trace}",
                    "assessments": [
                        {**ASSESSMENT, "assessment_name": "a", "trace_id": "{spare_trace}"}
                    ],
                }
            }
        },
    ),
    ("GET", f"{V3}/traces/{{trace}}", None),
    ("GET", f"{V3}/traces/get?trace_id={{trace}}&allow_partial=true", None),
    ("GET", f"{V3}/traces/batchGet?trace_ids={{trace}}&experiment_ids={{experiment}}", None),
    ("POST", f"{V3}/traces/batchGetInfos", {"trace_ids": ["{trace}"], **IN_EXPERIMENTS}),
    ("POST", f"{V3}/traces/search", {"locations": [LOCATION]}),
    (
        "POST",
        f"{V3}/traces/calculate-filter-correlation",
        {**IN_EXPERIMENTS, "filter_string1": "tags.k = 'a'", "filter_string2": "tags.k = 'b'"},
    ),
    (
        "POST",
        f"{V3}/traces/metrics",
        {
            **IN_EXPERIMENTS,
            "view_type": "TRACES",
            "metric_name": "trace_count",
            "aggregations": [{"aggregation_type": "COUNT"}],
        },
    ),
    (
        "POST",
        f"{V3}/traces/{{trace}}/assessments",
        {"assessment": {**ASSESSMENT, "assessment_name": "a", "overrides": "{assessment}"}},
    ),
    ("GET", f"{V3}/traces/{{trace}}/assessments/{{assessment}}", None),
    (
        "PATCH",
        f"{V3}/traces/{{trace}}/assessments/{{assessment}}",
        {
            "assessment": {**TRACE, "assessment_id": "{assessment}", "rationale": "x"},
            "update_mask": "rationale",
        },
    ),
    ("POST", f"{V3}/datasets/create", {**IN_EXPERIMENTS, "name": "new"}),
    ("GET", f"{V3}/datasets/search?experiment_ids={{experiment}}", None),
    ("GET", f"{V3}/datasets/{{dataset}}", None),
    ("PATCH", f"{V3}/datasets/{{dataset}}/tags", {**DATASET, "tags": '{{"k": "v"}}'}),
    ("DELETE", f"{V3}/datasets/{{dataset}}/tags/k", DATASET),
    (
        "POST",
        f"{V3}/datasets/{{dataset}}/records",
        {**DATASET, "records": '[{{"inputs": {{"a": 1}}}}]'},
    ),
    ("GET", f"{V3}/datasets/{{dataset}}/records", None),
    ("DELETE", f"{V3}/datasets/{{dataset}}/records", {**DATASET, "dataset_record_ids": ["none"]}),
    ("GET", f"{V3}/datasets/{{dataset}}/experiment-ids", None),
    ("POST", f"{V3}/datasets/{{dataset}}/add-experiments", {**DATASET, **IN_EXPERIMENTS}),
    (
        "POST",
        f"{V3}/issues",
        {**IN_EXPERIMENT, "name": "n", "description": "d", "source_run_id": "{run}"},
    ),
    ("GET", f"{V3}/issues/{{issue}}", None),
    ("PATCH", f"{V3}/issues/{{issue}}", {"issue_id": "{issue}", "name": "x"}),
    ("GET", f"{V3}/scorers/list?experiment_id={{experiment}}", None),
    ("GET", f"{V3}/scorers/get?experiment_id={{experiment}}&name=judge", None),
    ("GET", f"{V3}/scorers/versions?experiment_id={{experiment}}&name=judge", None),
    ("POST", f"{V3}/label-schemas/create", {**SCHEMA, "name": "new"}),
    ("GET", f"{V3}/label-schemas/list?experiment_id={{experiment}}", None),
    ("GET", f"{V3}/label-schemas/get-by-name?experiment_id={{experiment}}&name=new", None),
    ("GET", f"{V3}/label-schemas/get?schema_id={{schema}}", None),
    ("PATCH", f"{V3}/label-schemas/update", {"schema_id": "{schema}", "instruction": "x"}),
    (
        "POST",
        f"{V3}/review-queues/create",
        {**IN_EXPERIMENT, "name": "new", "queue_type": "CUSTOM", "schema_ids": ["{schema}"]},
    ),
    ("POST", f"{V3}/review-queues/get-or-create-user", {**IN_EXPERIMENT, "user": "user-1"}),
    ("GET", f"{V3}/review-queues/list?experiment_id={{experiment}}&item_id={{trace}}", None),
    ("GET", f"{V3}/review-queues/get-by-name?experiment_id={{experiment}}&name=new", None),
    ("GET", f"{V3}/review-queues/get?queue_id={{queue}}", None),
    (
        "POST",
        f"{V3}/review-queues/update",
        {**QUEUE, "update_schema_ids": True, "schema_ids": ["{schema}"]},
    ),
    ("POST", f"{V3}/review-queues/items/add", {**QUEUE, "item_ids": ["{trace}"]}),
    ("GET", f"{V3}/review-queues/items/list?queue_id={{queue}}", None),
    (
        "POST",
        f"{V3}/review-queues/items/set-status",
        {**QUEUE, "item_id": "{trace}", "status": "PENDING"},
    ),
    ("POST", f"{V3}/review-queues/items/remove", {**QUEUE, "item_ids": ["{trace}"]}),
    ("POST", f"{V3}/review-queues/delete", QUEUE),
    ("DELETE", f"{V3}/label-schemas/delete", {"schema_id": "{schema}"}),
    ("DELETE", f"{V3}/scorers/delete", {**IN_EXPERIMENT, "name": "judge"}),
    ("POST", f"{V3}/datasets/{{dataset}}/remove-experiments", {**DATASET, **IN_EXPERIMENTS}),
    ("DELETE", f"{V3}/datasets/{{spare_dataset}}", None),
    ("DELETE", f"{V3}/traces/{{trace}}/assessments/{{assessment}}", None),
    ("POST", f"{V2}/traces/delete-traces", {**IN_EXPERIMENT, "request_ids": ["{spare_trace}"]}),
    ("POST", f"{V3}/traces/delete-traces", {**IN_EXPERIMENT, "request_ids": ["{last_trace}"]}),
    ("DELETE", f"{V2}/logged-models/{{model}}", None),
    ("POST", f"{V2}/runs/delete", RUN),
    ("POST", f"{V2}/runs/restore", RUN),
]
# These pass the gateway, and MLflow turns them down: they need cloud storage, or spans.
NEEDS_MORE = re.compile("presigned|/mpu/|traces/get|batchGet[?]")
# Operations that are not about one experiment, or that only Databricks serves.
NOT_COUNTED = re.compile(
    "gateway|workspaces|secrets|experiments/(create|search$)|unified-traces|online-trace"
)


def described():
    """Each operation in MLflow's own description, with the message that it takes."""
    for module in [service_pb2, mlflow_artifacts_pb2]:
        for service in module.DESCRIPTOR.services_by_name.values():
            for method in service.methods:
                for it in method.GetOptions().Extensions[databricks_pb2.rpc].endpoints:
                    path = f"/api/{it.since.major}.0/{it.path.lstrip('/')}"
                    if not NOT_COUNTED.search(path):
                        yield it.method, path, method.input_type


def message_of(method, path):
    path = path.split("?")[0].replace("/ajax-api", "/api")
    fitting = [
        (own.count("{"), own, message)
        for verb, own, message in described()
        if verb == method
        and re.fullmatch(re.sub("{.*?}", "[^/]+", re.sub("<.*?>", ".+", own)), path)
    ]
    return min(fitting, key=lambda it: it[0])[1:]


def every_operation(own, other):
    before = rows(DATABASE)
    given = set()
    for operation in OPERATIONS:
        method, path, body = fill(operation, own)
        described_path, message = message_of(method, path)
        given.add((method, described_path))
        for swapped in each_swap(operation, own, other):
            assert call(*swapped).status_code == 404, swapped
        # Each id that the message has, by either spelling, in the query and in the body.
        for field in message.fields if not isinstance(body, bytes) else []:
            kind = (
                re.sub("^source_|_(uu)?ids?$", "", field.name)
                .replace("request", "trace")
                .replace("item", "trace")
            )
            if kind == field.name or kind not in other:
                continue
            value = [other[kind]] if field.is_repeated else other[kind]
            for name in {field.name, field.json_name}:
                place = (
                    {"params": {name: value}}
                    if method == "GET"
                    else {"body": {**(body or {}), name: value}}
                )
                assert call(method, path, **place).status_code in (400, 404), (method, path, name)
    closed = [(verb, path) for verb, path, _ in described() if (verb, path) not in given]
    for method, path in closed:
        place = (
            {"params": {"experiment_id": 1}}
            if method == "GET"
            else {"body": {"experiment_id": "1", "experiment_ids": ["1"]}}
        )
        assert call(method, re.sub("{.*?}", "1", path), **place).status_code in (403, 404), path
    assert (len(given), len(closed)) == (102, 11), (len(given), closed)
    for path in ["1/../2", "1/%2e%2e/2", "", "."]:
        assert call("GET", f"{FILES}/artifacts", params={"path": path}).status_code == 400, path
    assert call("GET", f"{V3}/datasets/search?experiment_ids[]=1").status_code == 400
    assert rows(DATABASE) == before

    for operation in OPERATIONS:
        method, path, body = fill(operation, own)
        answer = call(method, path, body)
        is_turned_down = NEEDS_MORE.search(path) and "requestId" not in answer.text
        assert answer.status_code < 300 or is_turned_down, (operation, answer.text[:300])
        assert SECRET not in answer.text, operation
        if isinstance(body, dict) and re.search("search|batchGet|metrics|correlation", path):
            a_broken_body_widens_nothing(method, path, body)


def a_broken_body_widens_nothing(method, path, body):
    """MLflow stops at a member that it cannot parse, and may go on without those after it."""
    for field in message_of(method, path)[1].fields:
        for broken in [[1], "\ud800", 2**40]:
            assert SECRET not in call(method, path, {field.name: broken, **body}).text, (
                path,
                field.name,
            )
    assert SECRET not in call(method, path, {**body, "experiment_ids": [1]}).text, path


def the_client_works(other):
    mlflow.set_tracking_uri(gateway)
    assert mlflow.set_experiment("ours").experiment_id == "1"
    note = pathlib.Path(folder, "note.json")
    note.write_text('{"run_id": "a file is never read"')
    with mlflow.start_run(run_name="training") as run:
        mlflow.log_params({"rate": 0.1})
        mlflow.log_metric("loss", 0.5, step=1)
        mlflow.log_artifact(str(note), "notes")
        with mlflow.start_run(nested=True):
            mlflow.set_tag("kind", "child")
    found = mlflow.search_runs(filter_string="params.rate = '0.1'", output_format="list")
    assert [it.data.metrics for it in found] == [{"loss": 0.5}]
    for path in ["notes", "notes/note.json"]:
        saved = mlflow.artifacts.download_artifacts(
            run_id=run.info.run_id, artifact_path=path, dst_path=f"{folder}/saved"
        )
    assert pathlib.Path(saved).read_text() == note.read_text()
    for foreign in [
        lambda: mlflow.get_run(other["run"]),
        lambda: mlflow.search_runs(["1", "2"]),
        lambda: mlflow.set_experiment(SECRET),
    ]:
        with contextlib.suppress(MlflowException):
            foreign()
            raise AssertionError("it reached the other experiment")


own = populate("ours")
own["own_run"] = own["run"]
ours = rows(DATABASE)
admin.ok("POST", f"{V2}/experiments/create", {"name": SECRET})
other = populate(SECRET)
theirs = rows(DATABASE) - ours
del other["text"]
the_client_works(other)
every_operation(own, other)
after = rows(DATABASE)
ids = set(other.values()) - {"2"}
assert theirs <= after and not [row for row in after - theirs if ids & set(row)]
assert [it.name for it in pathlib.Path(folder, "data/artifacts/2").rglob("*.txt")] == [
    f"{SECRET}.txt"
]
print("done")
