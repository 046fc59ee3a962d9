"""Keeps CSV from being written under a name that promises another format."""

from pathlib import Path

from tinypmu.errors import UserError

_EXPORTED = (".parquet", ".c37", ".png")
_OTHER_FORMATS = (
    *(".cfg", ".cff", ".pcap", ".pcapng", ".cap", ".wav", ".flac", ".mat", ".tdms", ".npy", ".npz", ".pq"),
    *(".feather", ".arrow", ".h5", ".hdf5", ".nc", ".pkl", ".db", ".sqlite", ".xlsx", ".xls", ".ods"),
    *(".json", ".jsonl", ".xml", ".html", ".toml", ".yaml", ".svg", ".pdf", ".jpg", ".jpeg"),
    *(".gz", ".bz2", ".xz", ".zst", ".zip"),
)


def check_csv_name(path: Path, can_export: bool = False) -> None:
    """`can_export` says that `tinypmu export` converts the file to some other formats."""
    suffix = path.suffix.lower()
    if suffix in _EXPORTED or suffix in _OTHER_FORMATS:
        remedy = f"name it {path.stem.removesuffix('.csv')}.csv"
        if can_export and suffix in _EXPORTED:
            remedy += f", or use `tinypmu export SOURCE -o {path.name}`, whose source may be that CSV"
        raise UserError(f"this command writes CSV, not {suffix}; {remedy}")
