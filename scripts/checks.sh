# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# Tests that are shell functions, for the host and the guest. A test runs in a
# directory of its own and fails at its first failing command.

# run_checks PREFIX...: runs each function whose name starts so. Not to be called in a
# condition, where bash would ignore the failures.
run_checks() {
	local start name status failed=0 scratch
	scratch=$(mktemp -d)
	chmod 755 "$scratch"
	for name in $(for start; do compgen -A function "$start"; done); do
		mkdir "$scratch/$name"
		set +e
		(
			set -eEuo pipefail
			trap 'echo "${BASH_SOURCE[0]##*/}:$LINENO: failed: $BASH_COMMAND" >&2' ERR
			trap 'kill -KILL $(jobs -p) 2>/dev/null || true' EXIT
			cd "$scratch/$name"
			"$name"
		) >"$scratch/log" 2>&1 </dev/null
		status=$?
		set -e
		if ((status)); then
			sed 's/^/# /' "$scratch/log"
			printf 'not '
			failed=1
		fi
		echo "ok ${name//_/ }"
	done
	rm -rf "$scratch"
	return $failed
}

# same EXPECTED ACTUAL
same() { [[ $1 == "$2" ]] || { printf 'expected:\n%s\nfound:\n%s\n' "$1" "$2" >&2; false; }; }

# matches REGEX ACTUAL
matches() { [[ $2 =~ $1 ]] || { printf 'expected a match of:\n%s\nfound:\n%s\n' "$1" "$2" >&2; false; }; }

# fails STATUS REGEX COMMAND...: the command exits with STATUS and says this on stderr.
fails() {
	local said status=0
	said=$("${@:3}" 2>&1 >/dev/null) || status=$?
	matches "$2" "$said"
	same "$1" "$status"
}

# eventually COMMAND...: waits for it to succeed.
eventually() {
	local deadline=$((SECONDS + 120))
	until "$@"; do
		((SECONDS < deadline))
		sleep 0.05
	done
}
