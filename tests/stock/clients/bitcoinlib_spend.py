"""Mines to a key, spends the reward and reads it all back with python-bitcoinlib.

Usage: bitcoinlib_spend.py CONF
"""

import sys
from decimal import Decimal

import bitcoin
from bitcoin.core import (
    COIN,
    CMutableTransaction,
    CMutableTxIn,
    CMutableTxOut,
    COutPoint,
    Hash160,
    b2lx,
)
from bitcoin.core.script import SIGHASH_ALL, CScript, SignatureHash
from bitcoin.rpc import Proxy, RawProxy, VerifyRejectedError
from bitcoin.wallet import CBitcoinSecret, P2PKHBitcoinAddress


def signed(key: CBitcoinSecret, coin: COutPoint, value: int) -> CMutableTransaction:
    """A payment of `value` from the key's coin back to the key."""
    script = P2PKHBitcoinAddress.from_bytes(Hash160(key.pub)).to_scriptPubKey()
    tx = CMutableTransaction([CMutableTxIn(coin)], [CMutableTxOut(value, script)])
    signature = key.sign(SignatureHash(script, tx, 0, SIGHASH_ALL))
    tx.vin[0].scriptSig = CScript([signature + bytes([SIGHASH_ALL]), key.pub])
    return tx


def main(conf: str) -> None:
    bitcoin.SelectParams("regtest")
    node = Proxy(btc_conf_file=conf)
    key = CBitcoinSecret.from_secret_bytes(bytes([1] * 32))
    address = P2PKHBitcoinAddress.from_pubkey(key.pub)
    assert node.validateaddress(address)["isvalid"]

    hashes = list(node.generatetoaddress(101, address))
    assert node.getblockcount() == 101
    assert node.getbestblockhash() == hashes[-1] == node.getblockhash(101)
    reward = COutPoint(node.getblock(hashes[0]).vtx[0].GetTxid(), 0)
    assert node.gettxout(reward)["txout"].nValue == 50 * COIN

    try:
        node.sendrawtransaction(signed(key, reward, 51 * COIN))
    except VerifyRejectedError as refusal:
        assert "bad-txns-in-belowout" in refusal.error["message"]
    else:
        raise AssertionError("the node took a payment of more than its coin")

    payment = signed(key, reward, 50 * COIN - 1001)
    txid = node.sendrawtransaction(payment)
    assert node.getrawmempool() == [txid] == [payment.GetTxid()]
    assert node.getrawtransaction(txid).serialize() == payment.serialize()
    entry = RawProxy(btc_conf_file=conf).getmempoolentry(b2lx(txid))
    assert entry["fees"]["base"] == Decimal("0.00001001")

    [tip] = node.generatetoaddress(1, address)
    block = node.getblock(tip)
    assert block.GetHash() == tip == node.getblockheader(tip).GetHash()
    assert block.hashPrevBlock == hashes[-1]
    assert block.vtx[1].GetTxid() == txid
    assert node.getblockheader(tip, verbose=True)["height"] == 102
    assert node.gettxout(COutPoint(txid, 0))["txout"] == payment.vout[0]


if __name__ == "__main__":
    main(*sys.argv[1:])
