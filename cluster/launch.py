"""Start the cluster of cluster.yaml through the Dask operator, and keep it until interrupted.

In a notebook, `client = dp.connect(launch(...))` does the same.
"""

import argparse
import os
import threading
from pathlib import Path
from typing import Any

import yaml


def cluster_spec(image: str, name: str, workers: int) -> dict[str, Any]:
    manifest = yaml.safe_load(Path(__file__).with_name("cluster.yaml").read_text("utf-8"))
    spec = manifest["spec"]
    manifest["metadata"]["name"] = spec["scheduler"]["service"]["selector"]["dask.org/cluster-name"] = name
    spec["worker"]["replicas"] = workers
    for role in ("worker", "scheduler"):
        spec[role]["spec"]["containers"][0]["image"] = image
    return manifest


def launch(
    *,
    kubeconfig: str,
    namespace: str,
    image: str,
    name: str = "daskpanel",
    workers: int = 4,
    most: int | None = None,
) -> Any:
    """A `KubeCluster`, which grows to `most` workers if that is given. No default Kubernetes endpoint is looked for."""
    path = Path(kubeconfig).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"there is no kubeconfig file at {path}")
    os.environ["KUBECONFIG"] = str(path)
    from dask_kubernetes.operator import KubeCluster

    cluster = KubeCluster(
        namespace=namespace, custom_cluster_spec=cluster_spec(image, name, workers), resource_timeout=600
    )
    if most is not None:
        cluster.adapt(minimum=workers, maximum=most)
    return cluster


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for required in ("--kubeconfig", "--namespace", "--image"):
        parser.add_argument(required, required=True)
    parser.add_argument("--name", default="daskpanel")
    parser.add_argument("--workers", type=int, default=4)
    parser.add_argument("--most", type=int, help="scale up to this many workers")
    with launch(**vars(parser.parse_args())) as cluster:
        print(
            f"--scheduler {cluster.scheduler_address}",
            f"Dashboard: {cluster.dashboard_link}",
            sep="\n",
            flush=True,
        )
        threading.Event().wait()


if __name__ == "__main__":
    main()
