"""No Kubernetes is reached: the manifests are checked against the operator's own definitions."""

import importlib.metadata
import inspect
import os
import runpy
import sys
import types

import jsonschema
import pytest
import yaml

from tests.cluster.pods import FOLDER, manifest


def strict(schema):
    """Kubernetes drops a misspelt key in silence."""
    if not isinstance(schema, dict):
        return schema
    closed = (
        {"additionalProperties": False} if schema.get("type") == "object" and "properties" in schema else {}
    )
    return {key: strict(value) for key, value in schema.items()} | closed


def validate(document):
    (file,) = (
        file
        for file in importlib.metadata.files("dask-kubernetes")
        if file.match(f"crds/{document['kind'].lower()}.yaml")
    )
    definition = yaml.load(file.read_text(), yaml.CSafeLoader)["spec"]
    (version,) = definition["versions"]
    assert document["apiVersion"] == f"{definition['group']}/{version['name']}"
    assert set(document) == {"apiVersion", "kind", "metadata", "spec"}
    jsonschema.Draft4Validator(strict(version["schema"]["openAPIV3Schema"]["properties"]["spec"])).validate(
        document["spec"]
    )


@pytest.mark.parametrize("name", ["cluster", "autoscaler", "bank-job"])
def test_manifests_fit_the_operators_definitions(name):
    validate(manifest(name))


def test_a_misspelt_key_would_be_caught():
    document = manifest("cluster")
    document["spec"]["worker"]["spec"]["containers"][0]["livenesProbe"] = {}
    with pytest.raises(jsonschema.ValidationError, match="livenesProbe"):
        validate(document)


def test_both_clusters_are_alike_and_private():
    plain, job = manifest("cluster"), manifest("bank-job")
    for document, spec in ((plain, plain["spec"]), (job, job["spec"]["cluster"]["spec"])):
        service = spec["scheduler"].pop("service")
        assert (service["type"], service["selector"]["dask.org/cluster-name"]) == (
            "ClusterIP",
            document["metadata"]["name"],
        )
    assert plain["spec"] == job["spec"]["cluster"]["spec"]
    assert manifest("autoscaler")["spec"]["cluster"] == plain["metadata"]["name"]


def pod_labels(document):
    """The labels that the operator gives the pods of a cluster or a job."""
    from dask_kubernetes.operator.controller import controller

    name, labels = document["metadata"]["name"], document["metadata"].get("labels", {})
    empty = {"containers": []}
    pods = [
        controller.build_scheduler_deployment_spec(name, empty, {}, labels)["spec"]["template"],
        controller.build_worker_deployment_spec("group", "n", name, "1", empty, {}, labels)["spec"][
            "template"
        ],
        controller.build_job_pod_spec(name, name, "n", empty, {}, labels),
    ]
    return [pod["metadata"]["labels"] for pod in pods]


def test_the_network_policy_covers_and_admits_our_pods_under_any_name_and_no_others():
    policy = manifest("network-policy")["spec"]
    launched = runpy.run_path(str(FOLDER / "launch.py"))["cluster_spec"]("image", "other", 2)
    for selector in (policy["podSelector"], policy["ingress"][0]["from"][0]["podSelector"]):
        (wanted,) = selector["matchLabels"].items()
        for document in (launched, manifest("cluster"), manifest("bank-job")):
            assert all(wanted in labels.items() for labels in pod_labels(document))
        assert not any(wanted in labels.items() for labels in pod_labels({"metadata": {"name": "theirs"}}))


def test_a_failing_or_stuck_job_reaches_the_phase_at_which_the_operator_deletes_its_cluster():
    pod = manifest("bank-job")["spec"]["job"]["spec"]
    assert pod["restartPolicy"] == "Never"
    assert pod["activeDeadlineSeconds"] > 0


def test_launcher_hands_a_valid_cluster_to_the_operator(monkeypatch, tmp_path):
    from dask_kubernetes.operator import KubeCluster

    calls = []

    def stand_in(**options):
        assert set(options) <= set(inspect.signature(KubeCluster.__init__).parameters)
        calls.append(options)
        return types.SimpleNamespace(adapt=lambda **limits: calls.append(limits))

    monkeypatch.setattr(sys.modules["dask_kubernetes.operator"], "KubeCluster", stand_in)
    monkeypatch.setenv("KUBECONFIG", "")
    launch, options = (
        runpy.run_path(str(FOLDER / "launch.py"))["launch"],
        {"namespace": "n", "image": "i", "name": "mine", "most": 9},
    )
    with pytest.raises(FileNotFoundError):
        launch(kubeconfig=str(tmp_path / "config"), **options)
    (tmp_path / "config").touch()
    launch(kubeconfig=str(tmp_path / "config"), **options)
    validate(calls[0]["custom_cluster_spec"])
    assert (
        calls[0]["custom_cluster_spec"]["spec"]["scheduler"]["service"]["selector"]["dask.org/cluster-name"]
        == "mine"
    )
    assert (calls[1], os.environ["KUBECONFIG"]) == ({"minimum": 4, "maximum": 9}, str(tmp_path / "config"))
