"""Runs python-bitcoinlib's CheckBlock on every block after genesis, and counts them.

Usage: bitcoinlib_check.py URL
"""

import sys

import bitcoin
from bitcoin.core import CheckBlock
from bitcoin.rpc import Proxy

COMMITMENT_PREFIX = bytes.fromhex("6a4d0404") + b"spRA"


def main(url: str) -> None:
    bitcoin.SelectParams("regtest")
    node = Proxy(service_url=url, timeout=180)
    tip = node.getblockcount()
    transactions = commitments = 0
    for height in range(1, tip + 1):
        block = node.getblock(node.getblockhash(height))
        CheckBlock(block)
        transactions += len(block.vtx)
        scripts = (output.scriptPubKey for output in block.vtx[0].vout)
        commitments += sum(script.startswith(COMMITMENT_PREFIX) for script in scripts)
    print(f"{tip} blocks, {transactions} transactions, {commitments} commitments")


if __name__ == "__main__":
    main(*sys.argv[1:])
