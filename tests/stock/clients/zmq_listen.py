"""Hears a payment and its block with libzmq, on one socket for each topic.

Usage: zmq_listen.py CONF ADDRESS PAYMENT_HEX
"""

import sys

import bitcoin
import zmq
from bitcoin.core import CBlock, b2lx
from bitcoin.rpc import RawProxy

PATIENCE_MS = 180_000


class Subscriber:
    """One topic, whose sequence numbers must rise by one."""

    def __init__(self, endpoint: str, topic: str) -> None:
        self.topic = topic
        self.sequence: int | None = None
        self.socket = zmq.Context.instance().socket(zmq.SUB)
        self.socket.setsockopt(zmq.RCVTIMEO, PATIENCE_MS)
        self.socket.subscribe(topic)
        self.socket.connect(endpoint)

    def next(self) -> str:
        """The next body, in hex."""
        topic, body, counter = self.socket.recv_multipart()
        assert topic.decode() == self.topic and len(counter) == 4
        sequence = int.from_bytes(counter, "little")
        assert self.sequence is None or sequence == self.sequence + 1
        self.sequence = sequence
        return body.hex()


def mine(node: RawProxy, address: str) -> dict[str, list[str]]:
    """Mines a block, and returns what each topic should say of it."""
    [block_hash] = node.generatetoaddress(1, address)
    transactions = node.getblock(block_hash, 2)["tx"]
    return {
        "hashblock": [block_hash],
        "rawblock": [node.getblock(block_hash, 0)],
        "hashtx": [tx["txid"] for tx in transactions],
        "rawtx": [tx["hex"] for tx in transactions],
    }


def subscribe(node: RawProxy, address: str) -> dict[str, Subscriber]:
    """Nothing tells when a subscription has arrived, so this mines until all hear."""
    topics = {}
    for publisher in node.getzmqnotifications():
        topic = publisher["type"].removeprefix("pub")
        topics[topic] = Subscriber(publisher["address"], topic)
    for _ in range(PATIENCE_MS // 200):
        if all(subscriber.socket.poll(200) for subscriber in topics.values()):
            break
        mine(node, address)
    for topic, bodies in mine(node, address).items():
        while topics[topic].next() != bodies[-1]:
            pass
    return topics


def main(conf: str, address: str, payment: str) -> None:
    bitcoin.SelectParams("regtest")
    node = RawProxy(btc_conf_file=conf)
    topics = subscribe(node, address)

    txid = node.sendrawtransaction(payment)
    assert (topics["hashtx"].next(), topics["rawtx"].next()) == (txid, payment)

    expected = mine(node, address)
    for topic, bodies in expected.items():
        assert [topics[topic].next() for _ in bodies] == bodies, topic
    block = CBlock.deserialize(bytes.fromhex(expected["rawblock"][0]))
    assert [b2lx(block.GetHash())] == expected["hashblock"]
    assert topics["hashblock"].sequence == node.getblockcount() - 1


if __name__ == "__main__":
    main(*sys.argv[1:])
