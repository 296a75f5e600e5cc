# A securePrune regtest network of 2 nodes. The RPC login is in stack.rpc.conf.
#
#   docker stack deploy --compose-file stack.yaml regtest
#   docker exec $(docker ps --quiet --filter name=regtest_node0.1) \
#       bitcoin-cli -regtest -conf=/run/secrets/rpc getblockcount
#   docker stack rm regtest
#
# No port is published. Other containers can attach to the network regtest_default.
version: "3.8"
services:
  node0:
    image: "secureprune"
    command:
      - "secureprune"
      - "shape"
      - "--latency=100ms"
      - "--listen=0.0.0.0:18444"
      - "--node=127.0.0.1:18445"
      - "--proxy=127.0.0.1:9050"
      - "--"
      - "bitcoind"
      - "-regtest"
      - "-server=1"
      - "-listen=1"
      - "-connect=0"
      - "-dnsseed=0"
      - "-natpmp=0"
      - "-listenonion=0"
      - "-discover=0"
      - "-printtoconsole=1"
      - "-rpcbind=0.0.0.0"
      - "-proxy=127.0.0.1:9050"
      - "-bind=127.0.0.1:18445"
      - "-datadir=/home/bitcoin/.bitcoin"
      - "-port=18445"
      - "-rpcport=18443"
      - "-snapshotinterval=100"
      - "-snapshotconfirmations=50"
      - "-conf=/run/secrets/rpc"
      - "-rpcallowip=0.0.0.0/0"
      - "-commitment=header"
      - "-uacomment=node0"
    volumes:
      - node0:/home/bitcoin/.bitcoin
    stop_grace_period: 1m
    dns: 127.0.0.1  # so a node that is down is not looked for outside
    secrets:
      - rpc
    deploy:
      endpoint_mode: dnsrr

  node1:
    image: "secureprune"
    command:
      - "secureprune"
      - "shape"
      - "--latency=100ms"
      - "--listen=0.0.0.0:18444"
      - "--node=127.0.0.1:18445"
      - "--proxy=127.0.0.1:9050"
      - "--"
      - "bitcoind"
      - "-regtest"
      - "-server=1"
      - "-listen=1"
      - "-dnsseed=0"
      - "-natpmp=0"
      - "-listenonion=0"
      - "-discover=0"
      - "-printtoconsole=1"
      - "-rpcbind=0.0.0.0"
      - "-proxy=127.0.0.1:9050"
      - "-bind=127.0.0.1:18445"
      - "-datadir=/home/bitcoin/.bitcoin"
      - "-port=18445"
      - "-rpcport=18443"
      - "-snapshotinterval=100"
      - "-snapshotconfirmations=50"
      - "-connect=node0:18444"
      - "-conf=/run/secrets/rpc"
      - "-rpcallowip=0.0.0.0/0"
      - "-commitment=header"
      - "-uacomment=node1"
    volumes:
      - node1:/home/bitcoin/.bitcoin
    stop_grace_period: 1m
    dns: 127.0.0.1  # so a node that is down is not looked for outside
    secrets:
      - rpc
    deploy:
      endpoint_mode: dnsrr

volumes:
  node0:
  node1:

networks:
  default:
    attachable: true

secrets:
  rpc:
    file: "./stack.rpc.conf"
