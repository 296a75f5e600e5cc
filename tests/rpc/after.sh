#!/bin/sh
# Runs $PROGRAM after the shell command $PRELUDE, such as `ulimit -n 256`.
eval "$PRELUDE" && exec "$PROGRAM" "$@"
