"""Execute the notebooks on this interpreter, and fail if one of them does."""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError

FOLDER = Path(__file__).resolve().parent
CELL_SECONDS = 300
METADATA = {
    "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
    "language_info": {"name": "python"},
}


def execute(path: Path) -> nbformat.NotebookNode:
    notebook = nbformat.read(path, as_version=4)
    # With no folder of kernels to search, Jupyter falls back on this interpreter.
    kernels = KernelSpecManager(kernel_dirs=[])
    manager = AsyncKernelManager(kernel_name="python3", kernel_spec_manager=kernels)
    client = NotebookClient(
        notebook, manager, timeout=CELL_SECONDS, record_timing=False, coalesce_streams=True
    )
    with tempfile.TemporaryDirectory() as private:
        if sys.platform != "win32":
            # Socket files, so that the kernel opens no port.
            manager.transport, manager.ip = "ipc", f"{private}/kernel"
        return client.execute(cwd=str(FOLDER), cleanup_kc=True)


def store(notebook: nbformat.NotebookNode, path: Path) -> None:
    """Write the notebook without what differs from one machine to the next."""
    notebook.metadata = nbformat.from_dict(METADATA)
    for cell in notebook.cells:
        for output in [x for x in cell.get("outputs", []) if x.get("name") == "stderr"]:
            print(output.text, end="", file=sys.stderr)
            cell.outputs.remove(output)
    nbformat.write(notebook, path)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="paths, or starts of names as in 03; default all")
    parser.add_argument("--write", action="store_true", help="store the outputs")
    arguments = parser.parse_args()
    paths = []
    for name in arguments.names or [""]:
        found = [x for x in sorted(FOLDER.glob("*.ipynb")) if x.name.startswith(Path(name).name)]
        if not found:
            parser.error(f"no notebook's name starts with {name!r}")
        paths += found

    failed = False
    for path in paths:
        start = time.perf_counter()
        try:
            notebook = execute(path)
        except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
            print(f"{path.name} failed:\n{error}", file=sys.stderr)
            failed = True
            continue
        print(f"{path.name:<36}{time.perf_counter() - start:6.1f} s", flush=True)
        if arguments.write:
            store(notebook, path)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
