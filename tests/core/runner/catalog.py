"""The list of scripts, `scripts.txt`: which of them pass, and why the others do not."""

from dataclasses import dataclass
from pathlib import Path

PATH = Path(__file__).resolve().parent.parent / "scripts.txt"
STATUSES = ("pass", "fail", "stock", "out", "never")
PLAIN = "-commitinterval=0"


@dataclass(frozen=True)
class Entry:
    name: str
    status: str
    remark: str

    @property
    def passes(self) -> bool:
        return self.status == "pass"

    @property
    def is_plain(self) -> bool:
        """Whether the node must mine blocks that commit to nothing."""
        return self.remark.startswith(PLAIN)


def read() -> dict[str, Entry]:
    """The entries by name, in the order of the file."""
    entries: dict[str, Entry] = {}
    for number, line in enumerate(PATH.read_text("utf-8-sig").splitlines(), 1):
        if not line.strip() or line.startswith("#"):
            continue
        name, status, remark, *_ = *line.split(maxsplit=2), "", ""
        entry = Entry(name, status, remark)
        if status not in STATUSES or name in entries or not (entry.passes or remark):
            raise SystemExit(
                f"{PATH}:{number}: expected a new name, one of {', '.join(STATUSES)}, "
                "and a reason unless it passes"
            )
        entries[name] = entry
    return entries
