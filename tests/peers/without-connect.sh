#!/bin/sh
# Runs $NODE without the -connect=0 that the harness gives every node, so that it chooses peers itself.
for argument; do
    shift
    [ "$argument" = -connect=0 ] || set -- "$@" "$argument"
done
exec "$NODE" "$@"
