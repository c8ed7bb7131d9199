#!/usr/bin/env bash
# Builds the image with buildah, with no daemon and no pull, and streams a simulation against it.
# It exits with 77, and says why, where the machine cannot build images at all.
set -euo pipefail
cd "$(dirname "$0")/.."

cannot() { echo "This machine cannot build the image: $1." >&2; exit 77; }
fail() { echo "The image failed its check: $1." >&2; cat "$work/server.log" >&2; exit 1; }

((EUID == 0)) || cannot "debootstrap needs root"
for program in buildah debootstrap; do
    command -v "$program" >/dev/null || cannot "$program is not installed"
done
unshare --mount true || cannot "it allows no mount namespace"

work=$(mktemp -d)
touch "$work/server.log"
server=
trap '[[ -z $server ]] || kill -KILL "$server"; wait; rm -rf --one-file-system "$work"' EXIT
export BUILDAH_ISOLATION=chroot
buildah() { command buildah --root "$work/storage" --runroot "$work/run" --storage-driver vfs "$@"; }

# The build reaches the package index as this machine's pip does, less what lies on this machine's disk.
pip_option() {
    for section in global install :env:; do
        python3 -m pip config list | sed -n "s/^$section\.$1='\(.*\)'\$/\1/p"
    done | tail -n 1
}
pip_conf() {
    echo "[global]"
    for option in index-url extra-index-url trusted-host proxy; do
        value=$(pip_option "$option" | sed -E 's/\\n/ /g; s#file:[^ ]*##g; s/^ +//')
        [[ -z $value ]] || echo "$option = $value"
    done
    [[ -z $certificate ]] || echo "cert = /etc/pip.crt"
}

build() {
    local base container secrets=(--secret "id=pip.conf,src=$work/pip.conf")
    base=$(docker/make-base.sh)
    container=$(buildah from scratch)
    buildah add --quiet "$container" "$base" /
    buildah commit --quiet --rm --format docker "$container" dynpbdw-base >/dev/null
    certificate=$(pip_option cert)
    [[ -z $certificate ]] || secrets+=(--secret "id=pip.crt,src=$certificate")
    pip_conf >"$work/pip.conf"
    # Only Docker's format keeps a health check.
    buildah bud --format docker --pull-never "${secrets[@]}" --build-arg BASE_IMAGE=localhost/dynpbdw-base \
        --tag dynpbdw . >"$work/build.log" 2>&1 || { cat "$work/build.log" >&2; exit 1; }
}

# A list from the image's configuration, one item a line.
configured() { buildah inspect --type image --format "{{range .Docker.Config.$1}}{{println .}}{{end}}" dynpbdw | grep .; }
inside() { buildah run "${variables[@]}" "$container" -- "$@" </dev/null; }
kernels() { inside find /var/cache/dynpbdw -type f -printf '%p %T@\n' | sort; }

start() {
    exec 3< <(inside sh -c 'echo $$ && exec "$@"' sh "${command[@]}" 2>"$work/server.log")
    runner=$!
    read -r server <&3 || fail "the container did not start"
    for _ in {1..120}; do
        inside "${health[@]:1}" 2>/dev/null && return
        kill -0 "$runner" 2>/dev/null || { server=; fail "the server ended"; }
        sleep 1
    done
    fail "it never became healthy"
}

stop() {
    kill -TERM "$server"
    server=
    wait "$runner" || fail "SIGTERM did not end the server cleanly"
}

build
container=$(buildah from --pull-never dynpbdw)
mapfile -t command < <(configured Cmd)
mapfile -t health < <(configured Healthcheck.Test)

variables=()
[[ $(inside timeout 60 "${command[@]}" 2>&1) == *"set DYNPBDW_API_KEYS"* ]] || fail "it serves without keys"
inside test ! -s /etc/pip.conf -a ! -s /etc/pip.crt || fail "it holds this machine's pip settings"
inside test -w /var/cache/dynpbdw || fail "Numba's cache is not writable"
prebuilt=$(kernels)

# The container shares this machine's network, so it stays on loopback.
port=$(python3 -c 'import socket; print(socket.create_server(("127.0.0.1", 0)).getsockname()[1])')
key=$(python3 -c 'import secrets; print(secrets.token_hex())')
for variable in HOST=127.0.0.1 "PORT=$port" "URL=http://127.0.0.1:$port" "API_KEYS=$key" "API_KEY=$key"; do
    variables+=(--env "DYNPBDW_$variable")
done
! inside "${health[@]:1}" 2>/dev/null || fail "the health check passes with no server"

start
[[ $(stat --format %u "/proc/$server") != 0 ]] || fail "the server runs as root"
[[ $prebuilt && $(kernels) == "$prebuilt" ]] || fail "the kernels were not prebuilt"
inside dynpbdw simulate --until 1 2>"$work/simulate.log" || fail "$(<"$work/simulate.log")"
stop
[[ $(buildah inspect --type image --format '{{.Docker.Config.Volumes}}' dynpbdw) == */data* ]] || fail "no volume"
[[ $(inside ls /data) == *dynpbdw.db* ]] || fail "the store is not on the volume"
start
[[ $(inside dynpbdw sessions) == *" 101" ]] || fail "the volume did not keep the 101 batches"
stop
echo "The image was built, ran as non-root, streamed a simulation and kept it across a restart."
