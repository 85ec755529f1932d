# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# Shared by every script: paths, messages and the way into the sysroot.

set -euo pipefail

top=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd -P)
cache=${KEVENT_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/kevent}
mkdir -p "$cache/log"
cache=$(cd "$cache" && pwd -P)
sysroot=$cache/sysroot
# Each checkout has its own build products; toolchain and kernels are shared.
out=$cache/build/$(printf %s "$top" | sha256sum | cut -c1-12)
mkdir -p "$out"
PATH=$PATH:/usr/sbin:/sbin

say() { printf 'kevent: %s\n' "$*" >&2; }
die() { say "error: $*"; exit 1; }

case $top$cache in
*[[:space:],:]*) die "kbuild cannot use a path with a space, comma or colon: $top, $cache" ;;
esac

# step NAME MESSAGE COMMAND...: run a long command with its output in a log.
step() {
	local log=$cache/log/$1.log message=$2 began=$SECONDS job ticker status=0
	shift 2
	say "$message"
	"$@" >"$log" 2>&1 </dev/null &
	job=$!
	(
		while sleep 1 && kill -0 "$job"; do
			((++ticks % 30)) || say "  $((SECONDS - began)) s: $(tail -n 1 "$log" | cut -c1-70)" 2>&3
		done
	) 3>&2 >/dev/null 2>&1 &
	ticker=$!
	wait "$job" || status=$?
	kill "$ticker" 2>/dev/null || true
	if ((status)); then
		tail -n 40 "$log" >&2
		die "failed while $message (full log: $log)"
	fi
}
ticks=0

# lock NAME: keep other runs out of a part of the cache until this script ends.
lock() {
	local fd
	exec {fd}>"$cache/log/$1.lock"
	flock -n "$fd" || { say "waiting for another run to finish with $1"; flock "$fd"; }
}

as_root() {
	if ((EUID == 0)); then
		"$@"
	else
		command -v sudo >/dev/null || die "set-up needs root, and sudo is not installed"
		sudo --preserve-env=http_proxy,https_proxy "$@"
	fi
}

# The host's directories that show in a chroot, at their own paths.
visible=("$top" "$cache")

# enter ROOT USER COMMAND...
enter() {
	local root=$1 user=$2 launch=(as_root unshare --mount)
	shift 2
	# Only root can make a mount point that is missing.
	if ((EUID)) && [[ $user != 0:0 ]] && ls -d "${visible[@]/#/$root}" >/dev/null 2>&1 &&
		unshare --map-root-user --mount true 2>/dev/null; then
		launch=(unshare --map-root-user --mount)
		user=
	fi
	"${launch[@]}" "$top/scripts/enter" "$root" "$user" "$PWD" "${visible[@]}" -- "$@"
}

in_sysroot() { enter "$sysroot" "$(id -u):$(id -g)" "$@"; }

# apt_in ROOT ARGUMENTS...
apt_in() {
	local root=$1
	shift
	enter "$root" 0:0 env DEBIAN_FRONTEND=noninteractive \
		apt-get -y -o Acquire::Retries=3 --no-install-recommends "$@"
}

# bootstrap ROOT: a minimal Debian 13 with backports, that starts no service.
bootstrap() {
	local root=$1
	as_root rm -rf --one-file-system "$root"
	as_root debootstrap --variant=minbase trixie "$root" ${KEVENT_MIRROR:+"$KEVENT_MIRROR"}
	sed 's/ trixie / trixie-backports /' "$root/etc/apt/sources.list" |
		as_root tee "$root/etc/apt/sources.list.d/backports.list"
	printf '#!/bin/sh\nexit 101\n' | as_root install -m 755 /dev/stdin "$root/usr/sbin/policy-rc.d"
	echo force-unsafe-io | as_root tee "$root/etc/dpkg/dpkg.cfg.d/unsafe-io"
}

# shellcheck source=scripts/target.sh
. "$top/scripts/target.sh"
