#!/bin/sh
# Writes secrets/ beside this script: passwords, the HTTP token, Mosquitto's password file and a
# self-signed certificate for the name that devices connect to. It keeps what is already there.
set -eu

if [ $# -ne 1 ]; then
    echo "usage: $0 HOSTNAME    (the name or IPv4 address that devices connect to)" >&2
    exit 2
fi
for program in openssl mosquitto_passwd; do
    if ! command -v "$program" >/dev/null; then
        echo "$0: $program is missing; install the openssl and mosquitto packages" >&2
        exit 2
    fi
done

cd "$(dirname "$0")"
mkdir -p secrets
chmod 700 secrets
cd secrets

for name in broker-password ocpp-broker-password database-password http-token; do
    [ -s "$name" ] || openssl rand -hex 32 >"$name"
done

add_user() {
    grep -qs "^$1:" passwords && return
    # Hashed in a file, so that the password never shows in a process list.
    echo "$1:$(cat "$2")" >new-user
    mosquitto_passwd -U new-user
    cat new-user >>passwords
    rm new-user
}
add_user gridflockd broker-password
add_user ocpp ocpp-broker-password

if [ ! -s server.crt ]; then
    case $1 in
    *[!0-9.]*) subject="DNS:$1" ;;
    *) subject="IP:$1" ;;
    esac
    openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 3650 \
        -subj "/CN=$1" -addext "subjectAltName=$subject" -keyout server.key -out server.crt
fi

# Each container reads its files as a user of its own. The folder keeps this machine's users out.
mkdir -p stations
chmod -R u=rwX,go=rX ./*
echo "The secrets are in $PWD"
