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
