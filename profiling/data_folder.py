"""Where the studies find their data, which is not ours to ship. profiling/README.md lists what the folder holds."""

import os
from pathlib import Path


def data_folder() -> Path:
    folder = Path(os.environ.get("BCTX_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        raise SystemExit(f"There is no data folder at {folder}. Set BCTX_DATA to yours; see profiling/README.md.")
    return folder


def market_file(name: str) -> Path:
    return data_folder() / "markets" / f"{name}.csv.gz"


def paper_indices() -> dict[str, Path]:
    """The files of the 21 stock indices in the paper's Table 3, by name."""
    return {file.stem: file for file in sorted(data_folder().glob("replication/table3/data/*.txt"))}
