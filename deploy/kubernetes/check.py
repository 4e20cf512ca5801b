"""Check manifests against the Dask operator's schemas, and reject the keys that those do not know.

The schemas are read from the dask-kubernetes wheel. It is downloaded but not installed, since that would
add to Dask's command line and configuration.
"""

import argparse
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path
from typing import Any

import jsonschema
import yaml

RELEASE = "dask-kubernetes==2026.3.0"
FOLDER = "dask_kubernetes/operator/deployment/helm/dask-kubernetes-operator/crds/"


def closed(schema: dict[str, Any]) -> dict[str, Any]:
    """A copy in which every object that lists its keys allows no others."""
    schema = dict(schema)
    if "properties" in schema:
        schema["properties"] = {name: closed(inner) for name, inner in schema["properties"].items()}
        schema.setdefault("additionalProperties", False)
    for key in ("items", "additionalProperties"):
        if isinstance(schema.get(key), dict):
            schema[key] = closed(schema[key])
    return schema


def download_schemas() -> dict[tuple[str, str], dict[str, Any]]:
    """The operator's schemas, by apiVersion and kind."""
    with tempfile.TemporaryDirectory() as folder:
        download = ["download", "--quiet", "--no-deps", "--only-binary=:all:", "--dest", folder, RELEASE]
        subprocess.run([sys.executable, "-m", "pip", *download], check=True)
        with zipfile.ZipFile(next(Path(folder).glob("*.whl"))) as wheel:
            names = [name for name in wheel.namelist() if name.startswith(FOLDER)]
            definitions = [yaml.safe_load(wheel.read(name))["spec"] for name in names]
    # Kubernetes checks these itself, so a definition leaves them out.
    metadata = {"properties": {key: {} for key in ("name", "namespace", "labels", "annotations")}}
    common = {"apiVersion": {}, "kind": {}, "metadata": metadata}
    schemas = {}
    for definition in definitions:
        for version in definition["versions"]:
            schema = version["schema"]["openAPIV3Schema"]
            key = f"{definition['group']}/{version['name']}", definition["names"]["kind"]
            schemas[key] = closed(schema | {"properties": schema["properties"] | common})
    return schemas


def faults(text: str, schemas: dict[tuple[str, str], dict[str, Any]]) -> list[str]:
    manifest = yaml.safe_load(text)
    key = manifest.get("apiVersion"), manifest.get("kind")
    if key not in schemas:
        return [f"the operator has no resource {key}"]
    errors = jsonschema.Draft4Validator(schemas[key]).iter_errors(manifest)
    return [f"{error.json_path}: {error.message}" for error in errors]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    own = sorted(Path(__file__).parent.glob("*.yaml"))
    parser.add_argument("manifests", nargs="*", type=Path, default=own, help="default: those in this folder")
    paths, schemas = parser.parse_args().manifests, download_schemas()
    failed = False
    for path in paths:
        text = path.read_text()
        if found := faults(text, schemas):
            failed = True
            print(*(f"{path.name}: {fault}" for fault in found), sep="\n")
        elif caught := faults(text.replace(" image:", " imgae:", 1), schemas):
            print(f"{path.name}: valid. A misspelt copy is rejected: {caught[0]}")
        else:
            failed = True
            print(f"{path.name}: a copy with 'image' misspelt passes too, so this check shows nothing")
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
