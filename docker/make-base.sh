#!/usr/bin/env bash
# Prints the path of a root file system of this machine's Debian release with Python, for machines that
# can pull no image. It is made once, from apt's own mirror, and kept.
set -euo pipefail

release=$(. /etc/os-release && echo "$VERSION_CODENAME")
base=${XDG_CACHE_HOME:-$HOME/.cache}/dynpbdw/base-$release.tar

if [[ ! -f $base ]]; then
    mirror() { apt-get indextargets --format '$(REPO_URI)' "Codename: $release" 'Origin: Debian' | sed -n 1p; }
    [[ $(mirror) ]] || apt-get update -qq >&2
    [[ $(mirror) ]] || { echo "apt knows no mirror of Debian $release" >&2; exit 1; }
    mkdir -p "$(dirname "$base")"
    root=$(mktemp -d "$base.XXXXXX")
    trap 'rm -rf --one-file-system "$root"' EXIT
    chmod 755 "$root"
    echo "Making the base with debootstrap; this takes a few minutes, once." >&2
    debootstrap --variant=minbase --include=python3,python3-venv,ca-certificates "$release" "$root" "$(mirror)" \
        >"$base.log" 2>&1 || { tail "$base.log" >&2; exit 1; }
    # Nothing that names this machine or its mirror stays.
    rm -rf "$root"/etc/{apt/sources.list,hostname,resolv.conf} "$root"/var/{cache/apt,lib/apt/lists,log}/*
    tar --create --file "$base.partial" --directory "$root" --exclude './dev/*' .
    mv "$base.partial" "$base"
fi
echo "$base"
