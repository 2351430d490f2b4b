#!/bin/sh
# Starts the broker with an account NAME for each secret mqtt_NAME.
set -eu
umask 077
for secret in /run/secrets/mqtt_*; do
    password=$(tr -d '\r\n' <"$secret")
    printf '%s:%s\n' "${secret##*/mqtt_}" "${password:?$secret is empty. Run make-secrets.sh.}"
done >/tmp/passwords
mosquitto_passwd -U /tmp/passwords
exec mosquitto -c /mosquitto/config/mosquitto.conf
