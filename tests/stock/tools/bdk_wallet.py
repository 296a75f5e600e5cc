"""A BDK wallet that answers each line of its input with a line of JSON.

Usage: bdk_wallet.py electrum|filters|filters-v2 IP PORT HEIGHT HASH

The scan of filters starts after the block with that HEIGHT and HASH.

    address          a new address
    status           syncs, and gives the height, the balance and the mined transactions
    sweep ADDRESS    sends all the coins there, and gives the txid
"""

import asyncio
import json
import sys

import bdkpython as bdk

NETWORK = bdk.Network.REGTEST
PATIENCE_SECONDS = 180
GAP = 20


class Electrum:
    """Follows the chain through an Electrum server."""

    def __init__(self, wallet: bdk.Wallet, ip: str, port: int) -> None:
        self.wallet = wallet
        self.client = bdk.ElectrumClient(f"tcp://{ip}:{port}")

    async def sync(self) -> None:
        request = self.wallet.start_sync_with_revealed_spks().build()
        self.wallet.apply_update(self.client.sync(request, 10, True))

    async def broadcast(self, transaction: bdk.Transaction) -> None:
        self.client.transaction_broadcast(transaction)


class Filters:
    """Follows the chain by one peer's compact filters, with no seeds or gossip."""

    def __init__(
        self, wallet: bdk.Wallet, ip: str, port: int, v2: bool, birthday: bdk.BlockId
    ) -> None:
        scan = bdk.ScanType.RECOVERY(GAP, bdk.RecoveryPoint.OTHER(birthday))
        address = bdk.IpAddress.from_ipv4(*map(int, ip.split(".")))
        patience = PATIENCE_SECONDS * 1000
        parts = (
            bdk.CbfBuilder()
            .peers([bdk.Peer(address=address, port=port, v2_transport=v2)])
            .only_configured_peers()
            .connections(1)
            .scan_type(scan)
            .configure_timeout_millis(patience, patience)
            .build(wallet)
        )
        self.wallet = wallet
        self.client = parts.client
        parts.node.run()
        self.tasks = [asyncio.create_task(job) for job in (self.follow(), self.warn())]

    async def follow(self) -> None:
        while True:
            self.wallet.apply_update(await self.client.update())

    async def warn(self) -> None:
        while True:
            print(await self.client.next_warning(), file=sys.stderr)

    async def sync(self) -> None:
        """Updates arrive unasked, so this only raises what has ended them."""
        for task in self.tasks:
            if task.done():
                task.result()

    async def broadcast(self, transaction: bdk.Transaction) -> None:
        await self.client.broadcast(transaction)


def new_wallet() -> bdk.Wallet:
    kind = bdk.NetworkKind.TEST
    key = bdk.DescriptorSecretKey(kind, bdk.Mnemonic(bdk.WordCount.WORDS12), None)
    receiving = bdk.Descriptor.new_bip84(key, bdk.KeychainKind.EXTERNAL, kind)
    change = bdk.Descriptor.new_bip84(key, bdk.KeychainKind.INTERNAL, kind)
    return bdk.Wallet(receiving, change, NETWORK, bdk.Persister.new_in_memory())


def status(wallet: bdk.Wallet) -> dict[str, int]:
    return {
        "height": wallet.latest_checkpoint().height,
        "confirmed": wallet.balance().confirmed.to_sat(),
        "mined": sum(tx.chain_position.is_confirmed() for tx in wallet.transactions()),
    }


def sweep(wallet: bdk.Wallet, address: str) -> bdk.Transaction:
    script = bdk.Address(address, NETWORK).script_pubkey()
    psbt = bdk.TxBuilder().drain_wallet().drain_to(script).finish(wallet)
    assert wallet.sign(psbt)
    return psbt.extract_tx()


def connect(
    wallet: bdk.Wallet, kind: str, ip: str, port: str, height: str, block: str
) -> Electrum | Filters:
    if kind == "electrum":
        return Electrum(wallet, ip, int(port))
    birthday = bdk.BlockId(height=int(height), hash=bdk.BlockHash.from_string(block))
    return Filters(wallet, ip, int(port), kind == "filters-v2", birthday)


async def main(*arguments: str) -> None:
    wallet = new_wallet()
    source = None
    while line := await asyncio.to_thread(sys.stdin.readline):
        match line.split():
            case ["address"]:
                info = wallet.reveal_next_address(bdk.KeychainKind.EXTERNAL)
                answer = str(info.address)
            case ["status"]:
                # Only now, so that the first sync has a payment to find.
                source = source or connect(wallet, *arguments)
                await source.sync()
                answer = status(wallet)
            case ["sweep", address]:
                transaction = sweep(wallet, address)
                await source.broadcast(transaction)
                answer = str(transaction.compute_txid())
            case _:
                raise ValueError(f"unknown request: {line}")
        print(json.dumps(answer), flush=True)


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
