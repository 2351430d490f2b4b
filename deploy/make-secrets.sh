#!/bin/sh
# Writes a random value for each secret of compose.yaml that has none yet.
set -eu
cd "$(dirname "$0")"

# Each container reads its files as another user, so it is the folder that keeps them private.
mkdir -p secrets
chmod 700 secrets
for name in $(sed -n 's|.*file: \./secrets/\([A-Za-z0-9_-]*\).*|\1|p' compose.yaml); do
    if [ ! -s "secrets/$name" ]; then
        od -An -v -N24 -tx1 /dev/urandom | tr -d ' \n' >"secrets/$name"
        echo "Wrote secrets/$name"
    fi
    chmod 644 "secrets/$name"
done
