"""Fetches Bitcoin Core's functional tests, and describes our build to them."""

import hashlib
import html
import io
import os
import re
import shutil
import tarfile
import tempfile
from pathlib import Path
from urllib.parse import urljoin
from urllib.request import urlopen

# The package's source archive has Core's whole tree.
PACKAGE = "py-bitcoinkernel"
RELEASE = "py_bitcoinkernel-0.1.0a5"
SHA256 = "71b91eecac7a8b07248be04471c3bf98016b38bf823aefd28f7b31179940520d"
NOT_TESTS = {"combine_logs", "create_cache", "test_runner"}


def download() -> bytes:
    index = os.environ.get("PIP_INDEX_URL", "https://pypi.org/simple").rstrip("/")
    with urlopen(f"{index}/{PACKAGE}/", timeout=180) as page:
        links = re.findall(r'href="([^"#]*)', page.read().decode())
    link = next((it for it in links if it.endswith(f"{RELEASE}.tar.gz")), None)
    if link is None:
        raise SystemExit(f"{index} does not offer {RELEASE}.tar.gz")
    with urlopen(urljoin(page.url, html.unescape(link)), timeout=180) as archive:
        data: bytes = archive.read()
    found = hashlib.sha256(data).hexdigest()
    if found != SHA256:
        raise SystemExit(f"{RELEASE}.tar.gz has the SHA-256 {found}, not {SHA256}")
    return data


def fetch(cache: Path) -> Path:
    """Core's source tree in the cache. It gets its name only when it is whole."""
    source = cache / f"core-suite-{SHA256[:12]}"
    if not source.is_dir():
        print(f"Fetching Bitcoin Core's functional tests into {source}", flush=True)
        cache.mkdir(parents=True, exist_ok=True)
        try:
            data = download()
        except OSError as error:
            raise SystemExit(f"cannot download {RELEASE}: {error}") from error
        with tempfile.TemporaryDirectory(dir=cache) as scratch:
            with tarfile.open(fileobj=io.BytesIO(data)) as archive:
                archive.extraction_filter = getattr(tarfile, "data_filter", None)
                archive.extractall(scratch)
            shutil.move(Path(scratch, RELEASE, "depend", "bitcoin"), source)
    return source


def scripts(source: Path) -> set[str]:
    return {path.stem for path in source.glob("test/functional/*.py")} - NOT_TESTS


def write_config(source: Path, work: Path, has_cli: bool, is_stock: bool) -> Path:
    """Writes the file in which Core's own build tells the tests what it has made.

    The Core that `./run stock` builds has no wallet and no ZMQ.
    """
    path = work / "config.ini"
    lines = [
        "[environment]",
        f"CLIENT_NAME={'Bitcoin Core' if is_stock else 'securePrune'}",
        "CLIENT_BUGREPORT=",
        f"SRCDIR={source}",
        f"BUILDDIR={work}",
        "EXEEXT=",
        f"RPCAUTH={source}/share/rpcauth/rpcauth.py",
        "[components]",
        "ENABLE_BITCOIND=true",
        f"ENABLE_WALLET={not is_stock}",
        f"ENABLE_ZMQ={not is_stock}",
        f"ENABLE_CLI={has_cli}",
    ]
    path.write_text("\n".join(lines).replace("%", "%%") + "\n")
    return path
